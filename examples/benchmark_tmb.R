# The strongest peer in benchmark.py: the Table 3 model, compiled for TMB and started near its maximum. Prints JSON.
#   Rscript benchmark_tmb.R COHORT.csv MODEL.cpp   compiles beside the cohort, which is not timed
suppressMessages({library(TMB); library(jsonlite)})
paths <- normalizePath(commandArgs(trailingOnly = TRUE))
visits <- read.csv(paths[1])
setwd(dirname(paths[1]))
invisible(file.copy(paths[2], "table3.cpp"))
invisible(compile("table3.cpp", flags = "-O2", framework = "TMBad"))
dyn.load(dynlib("table3"))

fit <- function() {
  women <- visits[!duplicated(visits$id), ]
  codes <- c(enrolled = 0, censored = 0, negative = 1, screen_detected = 2, clinical = 3, death = 4)
  data <- list(
    rows = rle(visits$id)$lengths, time = visits$time, event = unname(codes[visits$event]),
    onset_design = cbind(1, scale(women[c("age", "no_disease", "family")])), death_design = cbind(1, scale(women["age"])))
  start <- list(onset_effects = c(-6, 0, 0, 0), death_effects = c(-7, 0), log_progression = -1, logit_sensitivity = 1)
  model <- MakeADFun(data, start, DLL = "table3", silent = TRUE)
  peak <- nlminb(model$par, model$fn, model$gr)
  list(model = model, llf = -peak$objective, covariance = solve(optimHess(peak$par, model$fn, model$gr)))
}
seconds <- system.time(found <- fit())[["elapsed"]]
profiling <- system.time({
  sojourn <- rev(exp(-tmbroot(found$model, "log_progression")))
  sensitivity <- plogis(tmbroot(found$model, "logit_sensitivity"))
})[["elapsed"]]
result <- list(seconds = seconds, profiling = profiling, llf = found$llf, limits = unname(c(sojourn, sensitivity)))
cat("\n", toJSON(result, auto_unbox = TRUE, digits = 10), sep = "")
