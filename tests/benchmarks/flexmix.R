# A Poisson spline mixture on hourly counts. Prints the seconds that the fit took.
suppressMessages({library(flexmix); library(splines)})
counts <- read.csv(commandArgs(trailingOnly = TRUE)[1])
set.seed(0)
took <- system.time(stepFlexmix(n ~ bs(hour, df = 10) | store, data = counts, k = 4, nrep = 3, verbose = FALSE,
                                model = FLXMRglm(family = "poisson")))
cat(took[["elapsed"]])
