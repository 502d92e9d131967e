# Prints the least time, over some repeats, of mgcv's uncorrected fit.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
data <- read.csv(args[1])
family <- get(args[2])()
threads <- as.integer(args[5])
fit <- function(rows) {
  if (args[3] == "bam") bam(y ~ v + s(w, k = 40), family, rows, discrete = TRUE, nthreads = threads)
  else gam(y ~ v + s(w, k = 40), family, rows, method = "REML")
}
invisible(fit(head(data, 400)))
cat(min(replicate(as.integer(args[4]), system.time(fit(data))[["elapsed"]])))
