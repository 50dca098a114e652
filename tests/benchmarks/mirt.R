# Times mirt's two-parameter logistic model with standard errors, and prints JSON: Rscript mirt.R DATA
suppressMessages({library(mirt); library(jsonlite)})
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fitted <- function() mirt(data, 1, "2PL", SE = TRUE, verbose = FALSE)
fit <- fitted()
seconds <- median(replicate(11, system.time(fitted())[["elapsed"]]))
cat(toJSON(list(seconds = seconds, loglik = extract.mirt(fit, "logLik")), auto_unbox = TRUE, digits = 10))
