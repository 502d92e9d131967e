# Writes survival.json: coxph, mgcv's cox.ph and svyglm on the data of cohort.csv.
suppressMessages({library(survival); library(mgcv); library(survey)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
if (!file.exists(file.path(here, "cohort.csv"))) {
  set.seed(1); n <- 600
  d <- data.frame(x = rnorm(n), z = rbinom(n, 1, 0.4), age = runif(n, 40, 60), g = sample(3, n, TRUE),
                  psu = sample(4, n, TRUE), weight = runif(n, 1, 9))
  time <- 5 * (rexp(n) / exp(0.8 * d$x + 0.2 * d$x^2 + 0.7 * d$z + 0.3 * d$g))^0.6
  end <- runif(n, 0, 10)
  d$t <- pmin(time, end) + 0.01; d$d <- as.integer(time < end)
  write.csv(round(d, 3), file.path(here, "cohort.csv"), row.names = FALSE)
}
d <- read.csv(file.path(here, "cohort.csv"))
d$year <- ceiling(d$t); d$exit <- d$age + d$t
numbers <- function(v) paste0("[", paste(signif(v, 8), collapse = ", "), "]")
entry <- function(name, ...) {
  parts <- list(...)
  paste0('"', name, '": {', paste0('"', names(parts), '": ', sapply(parts, numbers), collapse = ", "), "}")
}
cox <- function(formula) {
  m <- coxph(as.formula(formula), d)
  entry(formula, params = coef(m), bse = sqrt(diag(vcov(m))), llf = m$loglik)
}
design <- svydesign(~psu, strata = ~g, weights = ~weight, data = d, nest = TRUE)
survey <- function(name, m) entry(name, params = coef(m), bse = SE(m), df = degf(m$survey.design))
plain <- coxph(Surv(t, d) ~ x + z + strata(g), d)
curves <- survfit(plain, data.frame(x = c(-1, 1), z = 1, g = 1:2))
smooth <- gam(t ~ z + s(x), cox.ph(), d, weights = d)
at <- predict(smooth, data.frame(x = -2:2, z = 0), type = "terms", se.fit = TRUE)
robust <- coxph(Surv(t, d) ~ x + z, d, cluster = floor(age))
writeLines(c("{", paste(collapse = ",\n", c(
  sapply(c("Surv(t, d) ~ x + z", "Surv(year, d) ~ x + z", "Surv(t, d) ~ x + z + strata(g)",
           "Surv(age, exit, d) ~ x + z", "Surv(t, d) ~ x + strata(g, psu) + offset(z)"), cox),
  entry("survival", values = summary(curves, times = c(1, 3))$surv),
  entry("martingale", values = head(resid(plain), 20)),
  entry("smooth", fit = at$fit[, 2], se = at$se.fit[, 2]),
  entry("robust", bse = sqrt(diag(vcov(robust)))),
  survey("gaussian", svyglm(t ~ x + z, design)),
  survey("binomial", svyglm(d ~ x + z, design, family = quasibinomial())),
  survey("gamma", svyglm(t ~ x + z, design, family = Gamma("log"))),
  survey("domain", svyglm(t ~ x + z, subset(design, age > 50 & !(g == 1 & psu == 1)))),
  survey("rows", svyglm(t ~ x + z, svydesign(~1, weights = ~weight, data = d))),
  survey("cox", svycoxph(Surv(t, d) ~ x + z, design))
)), "}"), file.path(here, "survival.json"))
