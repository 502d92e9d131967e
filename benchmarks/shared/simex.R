# Prints the seconds taken, then the SIMEX curve on the response scale.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
data <- read.csv(args[1])
family <- get(args[2])()
numbers <- as.numeric(args[-(1:2)])
sigma_w <- numbers[1]
grid <- data.frame(w = seq(numbers[2], numbers[3], length.out = numbers[4]))
copies <- numbers[5]
set.seed(numbers[6])

curve <- function(added) {
  noisier <- transform(data, w = w + sqrt(added) * sigma_w * rnorm(nrow(data)))
  predict(gam(y ~ s(w, k = 40), family = family, data = noisier, method = "REML"), grid)
}
added <- c(0, 0.5, 1, 1.5, 2)
seconds <- system.time({
  means <- sapply(added, function(a) rowMeans(replicate(if (a == 0) 1 else copies, curve(a))))
  # A quadratic in the added variance, at -1, on the link scale.
  eta <- c(1, -1, 1) %*% qr.solve(cbind(1, added, added^2), t(means))
})[["elapsed"]]
cat(seconds, family$linkinv(drop(eta)))
