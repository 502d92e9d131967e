# Seconds for mgcv's uncorrected ziplss and gaulss, on the columns w, count and y.
suppressMessages(library(mgcv))
data <- read.csv(commandArgs(TRUE)[1])
seconds <- function(fit) min(replicate(2, system.time(fit())[["elapsed"]]))
zeros <- seconds(function() gam(list(count ~ s(w), ~ s(w)), family = ziplss(), data = data))
spread <- seconds(function() gam(list(y ~ s(w), ~ s(w)), family = gaulss(), data = data))
cat(zeros, spread)
