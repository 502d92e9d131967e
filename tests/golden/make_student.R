# Writes student.json: mgcv's scat() on the bundled wage data. Run from the project's root:
#   Rscript tests/golden/make_student.R
suppressMessages(library(mgcv))
d <- read.csv("osmee/datasets/wage_union.csv")
fit <- gam(log(wage) ~ education + s(age), scat(), d, method = "REML")
p <- predict(fit, data.frame(education = 12, age = seq(20, 60, 10)), se.fit = TRUE)
numbers <- function(values) paste0("[", paste(signif(values, 6), collapse = ", "), "]")
writeLines(
  sprintf('{"fit": %s, "se": %s, "df_and_sd": %s}',
          numbers(p$fit), numbers(p$se.fit), numbers(fit$family$getTheta(TRUE))),
  "tests/golden/student.json"
)
