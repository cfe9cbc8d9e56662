# Regenerates glmm.json. From the repository's root: Rscript tests/data/glmm.R
# Needs the R packages metafor, lme4, BiasedUrn, numDeriv and jsonlite.
suppressMessages(library(metafor))

cases <- jsonlite::fromJSON("tests/data/counts.json")
table <- function(name) as.data.frame(cases[[name]]$data)

fits <- suppressWarnings(list(
  "catheters" = rma.glmm(
    measure = "OR", ai = a, n1i = n1, ci = c, n2i = n2, data = table("catheters"), model = "CM.EL"
  ),
  "catheter risk" = rma.glmm(
    measure = "PLO", xi = events, ni = n, data = table("catheter risk"), nAGQ = 25
  ),
  "catheter days" = rma.glmm(
    measure = "IRR", x1i = a, t1i = t1, x2i = c, t2i = t2, data = table("catheter days"),
    model = "CM.EL", nAGQ = 25
  ),
  "catheter rate" = rma.glmm(
    measure = "IRLN", xi = events, ti = time, mods = ~year, data = table("catheter rate"), nAGQ = 25
  )
))
results <- lapply(fits, function(fit) list(params = c(fit$beta, fit$tau2), deviance = fit$QE.LRT))
jsonlite::write_json(results, "tests/data/glmm.json", digits = 8, auto_unbox = TRUE, pretty = TRUE)
