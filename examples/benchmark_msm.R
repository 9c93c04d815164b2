# The peer in benchmark.py: the same models, fitted by R's msm with standard errors. Prints JSON.
#   Rscript benchmark_msm.R table3 COHORT.csv   fits the cohort in that file
#   Rscript benchmark_msm.R cav OUT.csv         fits msm's own heart transplant data, and writes them there
#   Rscript benchmark_msm.R fev OUT.csv         the same for its lung function data
#   Rscript benchmark_msm.R GRAPH COHORT.csv    fits one of the graphs of benchmark_cohorts.py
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
} else if (job[1] == "cav") {
  write.csv(cav, job[2], row.names = FALSE)
  fit <- function() msm(
    state ~ years, subject = PTNUM, data = cav, deathexact = 4,
    qmatrix = rbind(c(0, .15, 0, .02), c(0, 0, .2, .08), c(0, 0, 0, .13), 0),
    ematrix = rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0))
} else if (job[1] == "fev") {
  write.csv(fev, job[2], row.names = FALSE)
  fit <- function() msm(
    fev ~ days, subject = ptnum, data = fev, deathexact = 3, qmatrix = rbind(c(0, 1e-3, 1e-4), c(0, 0, 1e-3), 0),
    hmodel = list(hmmNorm(95, 15), hmmNorm(55, 15), hmmIdent(999)), hcovariates = list(~ acute, ~ acute, NULL),
    control = list(fnscale = nrow(fev), maxit = 2000, reltol = 1e-10))
} else {
  d <- read.csv(job[2])
  moves <- function(size, from, to, value = .1) replace(matrix(0, size, size), cbind(from, to), value)
  crude <- function(q) pmax(crudeinits.msm(state ~ time, id, q, d), .01 * (q > 0))
  waves <- moves(4, c(1, 2, 2, 3, 1, 2, 3), c(2, 1, 3, 2, 4, 4, 4))
  nine <- moves(9, c(1:7, 2:8, 3:8), c(2:8, 1:7, rep(9, 6)))
  stiff <- moves(4, c(1, 2, 1, 2, 2, 3, 3), c(2, 1, 4, 4, 3, 2, 4))
  model <- function() switch(job[1],
    yearly = list(qmatrix = crude(waves), covariates = ~ z + w),
    yearly_exact = list(qmatrix = crude(waves), covariates = ~ z + w, deathexact = 4),
    yearly_hidden = list(
      qmatrix = waves, ematrix = moves(4, c(1, 2, 2, 3), c(2, 1, 3, 2)), covariates = ~ z + w, deathexact = 4),
    graph9 = list(qmatrix = crude(nine), deathexact = 9),
    graph9x = list(qmatrix = crude(nine), deathexact = 9, covariates = ~ x),
    stiff = list(qmatrix = crude(stiff), deathexact = 4, covariates = list("1-2" = ~ z)),
    node5 = list(  # false positives are held at 1e-12, as above
      qmatrix = moves(5, c(1, 2, 2, 3), c(2, 3, 4, 5), c(.01, .2, .2, .5)), ematrix = moves(5, 1:2, 2:1, c(1e-12, .3)),
      covariates = list("1-2" = ~ x + z, "2-3" = ~ x), fixedpars = 8, deathexact = 4:5, censor = 99, censor.states = 1:3,
      use.deriv = FALSE))
  # BFGS with msm's own derivatives. Its Fisher scoring is quicker on yearly, but stops far below the maximum.
  control <- list(fnscale = nrow(d) / 10, maxit = 2000, reltol = 1e-10)
  # On node5 those derivatives stop short or overflow, so it takes numerical ones.
  if (job[1] == "node5") control <- list(fnscale = nrow(d) / 30, maxit = 2000, reltol = 1e-12)
  fit <- function() do.call(msm, c(list(state ~ time, subject = quote(id), data = quote(d), control = control), model()))
}
seconds <- system.time(found <- fit())[["elapsed"]]
result <- list(seconds = seconds, llf = -found$minus2loglik / 2, version = format(packageVersion("msm")))
cat(toJSON(result, auto_unbox = TRUE, digits = 10))
