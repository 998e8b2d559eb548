# What R's coda says of each column of a CSV file of chains. See test_diagnostics.py.
library(coda)
rows <- lapply(read.csv(commandArgs(TRUE)[1]), function(values) {
  chain <- mcmc(values)
  heidel <- heidel.diag(chain)
  c(
    ess = unname(effectiveSize(chain)),
    geweke_z = unname(geweke.diag(chain)$z),
    setNames(raftery.diag(chain)$resmatrix[1:2], c("raftery_burn_in", "raftery_draws")),
    setNames(heidel[c(1:4, 6)], paste0("heidelberger_", c("stationary", "start", "p_value", "precise", "halfwidth"))),
    setNames(HPDinterval(chain)[1:2], c("hdi_lower", "hdi_upper"))
  )
})
write.csv(do.call(rbind, rows))
