# Seconds that bam takes for a random curve at each level, then its fitted values.
library(mgcv)
data <- read.csv(commandArgs(TRUE)[1])
data$id <- factor(data$id)
seconds <- system.time(
  fit <- suppressWarnings(bam(y ~ s(t) + s(t, id, bs = "fs", k = 5), data = data, discrete = TRUE))
)[["elapsed"]]
cat(seconds, fitted(fit))
