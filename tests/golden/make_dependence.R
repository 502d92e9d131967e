# Reference values for nested groups, random curves and AR(1): Rscript tests/golden/make_dependence.R
# The simulated rows are kept in panel.csv. OSMEE_DATA names the folder of the real series.
library(mgcv)
library(lme4)
set.seed(1)
d <- expand.grid(t = 1:20, plot = 1:4, site = 1:6)
d$id <- factor(10 * d$site + d$plot)
d$z <- rnorm(nrow(d))
at <- as.integer(d$id)
shift <- rnorm(6, 0, 0.7)[d$site] + rnorm(24, 0, 0.5)[at]
d$nested <- 0.5 * d$z + shift + rnorm(nrow(d))
own <- sin(d$t / 4) + rnorm(24, 0, 0.5)[at] + rnorm(24, 0, 0.6)[at] * cos(d$t / 3.5)
d$curves <- own + rnorm(nrow(d), 0, 0.5)
d$count <- rpois(nrow(d), exp(1 + 0.7 * own))
d$series <- 0.5 * d$z + shift + c(replicate(24, arima.sim(list(ar = 0.6), 20)))
d$kept <- as.integer(runif(nrow(d)) < 0.8)
d[sapply(d, is.double)] <- round(d[sapply(d, is.double)], 3)
write.csv(d, "tests/golden/panel.csv", row.names = FALSE, quote = FALSE)

out <- list()
m <- lmer(nested ~ z + (1 | site / plot), d)
out$lmer <- list(coef = fixef(m), se = sqrt(diag(as.matrix(vcov(m)))),
                 variances = as.data.frame(VarCorr(m))$vcov, sites = ranef(m)$site[, 1])

some <- seq(1, nrow(d), 7)
for (y in c("curves", "count")) {
  m <- gam(as.formula(paste(y, "~ s(t) + s(t, id, bs = 'fs')")), data = d, method = "REML",
           family = if (y == "count") poisson() else gaussian())
  p <- predict(m, d[some, ], se.fit = TRUE)
  out[[y]] <- list(fit = c(p$fit), se = c(p$se.fit), edf = sum(m$edf))
}

ar <- nlme::corAR1(form = ~ t | id)
summarised <- function(m) {
  table <- summary(m)$tTable
  list(coef = table[, 1], se = table[, 2], scale = m$sigma^2, llf = c(logLik(m)),
       rho = coef(m$modelStruct$corStruct, unconstrained = FALSE))
}
gappy <- d[d$kept == 1, ]
out$gls <- summarised(nlme::gls(series ~ z, gappy, ar))
out$lme <- summarised(nlme::lme(series ~ z, gappy, ~ 1 | id, ar))
out$ml <- summarised(nlme::gls(series ~ z, gappy, nlme::corAR1(0.6, ~ t | id, TRUE), method = "ML"))

real <- function(name, formula, family, rho) {
  data <- read.csv(file.path(Sys.getenv("OSMEE_DATA"), paste0(name, ".csv")))
  m <- bam(formula, family, data, rho = rho, discrete = family$family != "gaussian")
  p <- predict(m, data[seq(1, nrow(data), 100), ], se.fit = TRUE, discrete = FALSE)
  list(fit = c(p$fit), se = c(p$se.fit), edf = sum(m$edf))
}
out$chicago <- real("chicago", death ~ s(time, bs = "cr", k = 60) + s(tmpd), poisson(), 0.3)
out$milan <- real("milan_mort", sqrt(tot.mort) ~ s(day.num, bs = "cr", k = 40) + s(mean.temp) + log(TSP),
                  gaussian(), 0.3)
jsonlite::write_json(rapply(out, unname, how = "replace"), "tests/golden/dependence.json", digits = I(6),
                     auto_unbox = TRUE)
