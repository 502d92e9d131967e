# Prints the least time, over some repeats, of mgcv's or survival's uncorrected fit.
suppressMessages({library(mgcv); library(survival)})
if (!grepl("openblas|mkl|veclib", extSoftVersion()["BLAS"], ignore.case = TRUE))
  stop("R has the reference BLAS, on which mgcv is unfairly slow. Install OpenBLAS.")
args <- commandArgs(TRUE)
data <- read.csv(args[1])
formula <- as.formula(args[4])
threads <- as.integer(args[6])
fit <- function(rows) {
  if (args[3] == "coxph") coxph(formula, rows)
  else if (args[2] == "cox") gam(formula, cox.ph(), rows, weights = y)
  else if (args[3] == "bam") bam(formula, get(args[2])(), rows, discrete = TRUE, nthreads = threads)
  else gam(formula, get(args[2])(), rows, method = "REML")
}
work <- if (args[7] == "summary") function(rows) capture.output(summary(fit(rows))) else fit
invisible(work(head(data, 400)))
cat(min(replicate(as.integer(args[5]), system.time(work(data))[["elapsed"]])))
