# Writes surfaces.json: mgcv's t2 and cc fits to the bundled wage data, at every 20th row.
suppressMessages(library(mgcv))
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
d <- read.csv(file.path(here, "../../osmee/datasets/wage_union.csv"), stringsAsFactors = TRUE)
d$phase <- d$experience %% 40
numbers <- function(v) paste0("[", paste(signif(v, 6), collapse = ", "), "]")
entry <- function(ours, theirs, family = "gaussian") {
  m <- gam(theirs, get(family)(), d, method = "REML", knots = list(phase = c(0, 40)))
  at <- predict(m, d[seq(1, nrow(d), 20), ], se.fit = TRUE)
  sprintf('"%s": {"family": "%s", "fit": %s, "se": %s}', ours, family, numbers(at$fit), numbers(at$se.fit))
}
writeLines(c("{", paste(collapse = ",\n", c(
  entry("np.log(wage) ~ te(age, education)", log(wage) ~ t2(age, education)),
  entry("union ~ gender + te(wage, age, k=(6, 4))", union ~ gender + t2(wage, age, k = c(6, 4)), "binomial"),
  entry("np.log(wage) ~ te(age, education, by=gender)", log(wage) ~ gender + t2(age, education, by = gender)),
  entry("np.log(wage) ~ s(experience, bs='cc', period=40)", log(wage) ~ s(phase, bs = "cc")),
  entry("np.log(wage) ~ te(experience, education, bs=('cc', 'cr'), period=40)", log(wage) ~ t2(phase, education, bs = c("cc", "cr")))
)), "}"), file.path(here, "surfaces.json"))
