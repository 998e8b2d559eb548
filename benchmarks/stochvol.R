# Rscript stochvol.R RETURNS MODEL DRAWS OUT: prints the CPU seconds, and writes the draws as doubles.
given <- commandArgs(trailingOnly = TRUE)
y <- scan(given[1], quiet = TRUE)
sampler <- getExportedValue("stochvol", given[2])
set.seed(1)
seconds <- system.time(
  fit <- sampler(y, draws = as.integer(given[3]), burnin = 1000, keeptime = "last", quiet = TRUE)
)
kept <- as.matrix(stochvol::para(fit))[, stochvol::sampled_parameters(fit)]
writeBin(as.vector(kept), given[4])
cat(seconds[["user.self"]] + seconds[["sys.self"]])
