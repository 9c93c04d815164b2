# The peer in benchmark.py: the same two models, fitted by R's msm with standard errors. Prints JSON.
#   Rscript benchmark_msm.R table3 COHORT.csv   fits the cohort in that file
#   Rscript benchmark_msm.R cav OUT.csv         fits msm's own heart transplant data, and writes them there
suppressMessages({library(msm); library(jsonlite)})
job <- commandArgs(trailingOnly = TRUE)

if (job[1] == "table3") {
  d <- read.csv(job[2])
  d$state <- c(enrolled = 1, negative = 1, screen_detected = 2, clinical = 3, death = 4, censored = 99)[d$event]
  d$known <- as.integer(d$event == "enrolled")
  # msm 1.7 does not move sensitivity if the false-positive probability is exactly 0, so that is held at 1e-12.
  # Numerical derivatives and this fnscale are the fastest settings found for it.
  fit <- function() msm(
    state ~ time, subject = id, data = d, obstrue = known, deathexact = c(3, 4), censor = 99, censor.states = c(1, 2),
    qmatrix = rbind(c(0, .002, 0, .001), c(0, 0, .3, .001), 0, 0), qconstraint = c(1, 2, 3, 2),
    ematrix = rbind(c(0, 1e-12, 0, 0), c(.3, 0, 0, 0), 0, 0), fixedpars = 8,
    covariates = list("1-2" = ~ age + no_disease + family, "1-4" = ~ age, "2-4" = ~ age),
    constraint = list(age = c(1, 2, 2)), use.deriv = FALSE, control = list(fnscale = nrow(d) / 1000, maxit = 1000))
} else {
  write.csv(cav, job[2], row.names = FALSE)
  fit <- function() msm(
    state ~ years, subject = PTNUM, data = cav, deathexact = 4,
    qmatrix = rbind(c(0, .15, 0, .02), c(0, 0, .2, .08), c(0, 0, 0, .13), 0),
    ematrix = rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0))
}
seconds <- system.time(found <- fit())[["elapsed"]]
cat(toJSON(list(seconds = seconds, llf = -found$minus2loglik / 2), auto_unbox = TRUE, digits = 10))
