# Reference values for absolute risks and replicate weights: Rscript tests/golden/make_risks.R
library(survival)
i <- 1:300
d <- data.frame(id = i, z = sin(i), g = i %% 2)
d$t <- ceiling(100 * (1.05 + cos(1.7 * i)) * exp(-0.5 * d$z)) + i / 1000
d$cause <- (i * 7) %% 5 %% 3
new <- data.frame(z = c(-0.5, 1))
one <- summary(survfit(coxph(Surv(ceiling(t / 5), cause == 1) ~ z, d), new), times = c(8, 25))
both <- summary(survfit(coxph(Surv(t, factor(cause)) ~ z, d, id = id), new), times = c(40, 125))
print(1 - c(one$surv), digits = 8)
print(c(one$std.err), digits = 8)
print(c(both$pstate[, , 2]), digits = 8)

# Replicate weights.
library(survey)
d$weight <- 1 + i %% 4
d$y <- as.numeric(d$cause == 1)
replicates <- sapply(1:8, function(r) d$weight * (1 + 0.7 * sin(r * (1 + i %/% 10))))
design <- svrepdesign(data = d, weights = ~weight, repweights = replicates, type = "other",
                      scale = 0.5, rscales = 1, mse = TRUE)
logit <- function(w, data) coef(glm(y ~ z, quasibinomial(), cbind(data, w = w), weights = w))
print(SE(withReplicates(design, logit)), digits = 8)
print(degf(design))
