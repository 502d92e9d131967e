# Reference values for standardised effects: Rscript tests/golden/make_effects.R
suppressMessages({library(survival); library(riskRegression); library(survey)})
d <- read.csv("tests/golden/cohort.csv")
d$z <- factor(d$z)
d$early <- as.numeric(d$t < 1 & d$d == 1)
show <- function(found) {
  print(as.data.frame(found$meanRisk)[, c("estimate", "se")], digits = 8)
  print(as.data.frame(found$diffRisk)[, c("estimate", "se")], digits = 8)
  print(as.data.frame(found$ratioRisk)[, c("estimate", "se")], digits = 8)
}
for (formula in c(Surv(t, d) ~ z + x + age, Surv(t, d) ~ strata(z) + x + age))
  show(ate(coxph(formula, d, x = TRUE), treatment = "z", data = d, times = 2, verbose = FALSE))
show(ate(glm(early ~ z * x + age, binomial, d), treatment = "z", data = d, verbose = FALSE))

# The restricted means to time 3 and the risks by time 2, with the jackknife's SEs over 40 PSUs.
standardised <- function(w, data) {
  data <- cbind(data, w = w)[w > 0, ]
  fit <- coxph(Surv(t, d) ~ z + x + age, data, weights = w)
  base <- basehaz(fit, centered = FALSE)
  eta <- as.matrix(data[c("x", "age")]) %*% coef(fit)[-1]
  curves <- sapply(0:1, function(a)
    colSums(data$w * exp(-outer(c(exp(eta + a * coef(fit)[1])), base$hazard))) / sum(data$w))
  means <- diff(pmin(c(0, base$time, Inf), 3)) %*% rbind(1, curves)
  risks <- 1 - curves[sum(base$time <= 2), ]
  c(means, diff(c(means)), risks, diff(risks))
}
d$cluster <- (seq_len(nrow(d)) - 1) %% 40
design <- as.svrepdesign(svydesign(~cluster, weights = ~weight, data = d), "JK1")
print(withReplicates(design, standardised), digits = 8)
