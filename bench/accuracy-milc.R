source("bench/measure.R")
source("inst/studies/milc.R")

study <- milc_study(runs = 200, sensitivity_runs = 10)
margins <- subset(study, table != "joint" & model == "pairs")
print(subset(margins, m == 20)[c("scenario", "cell", "truth", "bias", "rmse", "se_over_sd")], digits = 3)
report("Units in restricted cells", max(study$restricted), at_most = 0)
report("Fits with a sign of swapped labels", max(study$swaps), at_most = 0)
for (part in split(margins, ~ m + scenario)) {
  if (part$scenario[1] %in% c("MCAR", "MAR")) {
    report(paste0("se / sd of the margins, ", part$scenario[1], ", m = ", part$m[1]), range(part$se_over_sd), 0.85, 1.2)
  }
}
joint <- subset(study, table == "joint" & scenario == "MAR" & m == 20)
bias <- tapply(abs(joint$bias), joint$model, mean)
report("Mean absolute bias of the joint cells, with main effects", bias[["main effects"]])
report("  with the pairs", bias[["pairs"]])
report("  with their table declared", bias[["declared"]], at_most = signif(bias[["main effects"]] / 3, 3))
finish()
