# Regenerates reporting.json. From the repository's root: Rscript tests/data/reporting.R
# Needs the R packages metafor, clubSandwich and jsonlite.
suppressMessages({
  library(metafor)
  library(clubSandwich)
})

cases <- jsonlite::fromJSON("tests/data/multilevel.json")
tight <- list(optimizer = "nlminb", rel.tol = 1e-12, sing.tol = 1e-20, x.tol = 1e-12,
              iter.max = 2000, eval.max = 4000)
exact <- list(threshold = 1e-12, maxiter = 1000)
numbered <- function(table) transform(as.data.frame(table), row = seq_along(yi), sei = sqrt(vi))
covariance_of <- function(case) {
  v <- diag(case$table$vi)
  above <- cbind(case$covariance$row, case$covariance$column) + 1
  v[above] <- v[above[, 2:1]] <- case$covariance$value
  v
}

bcg <- numbered(transform(read.csv("pymc_brpl/data/bcg.csv"), yi = log_rr, vi = variance))
calendars <- numbered(transform(read.csv("pymc_brpl/data/school_calendars.csv"), time = year - 1990))
assink <- numbered(cases$`assink2016, correlated errors`$table)
assink$overt <- assink$deltype == "overt"
assink_v <- covariance_of(cases$`assink2016, correlated errors`)
berkey <- numbered(cases$berkey1998$table)
berkey_v <- covariance_of(cases$berkey1998)

single <- function(mods, data, ...) rma(yi, vi, mods = mods, data = data, control = exact, ...)
several <- function(mods, data, v, random, ...) {
  do.call(rma.mv, list(data$yi, v, mods = mods, data = data, random = random, control = tight, ...))
}
districts <- list(~ 1 | district, ~ 1 | row)
studies <- list(~ 1 | study, ~ 1 | row)
fits <- list(
  bcg = single(~ allocation + latitude, bcg),
  independent = single(~time, calendars),
  common = single(~time, calendars, method = "EE"),
  districts = several(~time, calendars, calendars$vi, districts),
  assink = several(~overt, assink, assink_v, studies),
  berkey = several(~ 0 + outcome, berkey, berkey_v, ~ outcome | trial, struct = "UN")
)

sandwich <- function(fit, cluster, joint = 1:2) {
  v <- vcovCR(fit, cluster = cluster, type = "CR2")
  each <- coef_test(fit, v)
  limits <- conf_int(fit, v, level = 0.9)
  all <- Wald_test(fit, constrain_zero(joint), v, test = "HTZ")
  list(se = each$SE, df = each$df_Satt, pvalue = each$p_Satt, lower = limits$CI_L,
       upper = limits$CI_U, joint = joint - 1, F = all$Fstat, F_df = all$df_denom,
       F_pvalue = all$p_val)
}
robust <- list(
  bcg = sandwich(fits$bcg, bcg$row, 2:4),
  independent = sandwich(fits$independent, calendars$district),
  common = sandwich(fits$common, calendars$district),
  districts = sandwich(fits$districts, calendars$district),
  assink = sandwich(fits$assink, assink$study),
  berkey = sandwich(fits$berkey, berkey$trial),
  coarser = sandwich(fits$districts, calendars$district %/% 20),
  absorbed = sandwich(several(~ time + I(district == 11), calendars, calendars$vi, districts),
                      calendars$district)
)

influence <- lapply(fits, function(fit) {
  distance <- if (inherits(fit, "rma.mv")) {
    cooks.distance(fit, reestimate = FALSE)
  } else {
    cooks.distance(rma(fit$yi, fit$vi, mods = fit$X, intercept = FALSE, tau2 = fit$tau2))
  }
  list(hat = unname(hatvalues(fit)), cooks_distance = unname(distance))
})

last <- function(fit) tail(fit$pval, 1)
asymmetry <- list(
  wald = list(
    bcg = regtest(fits$bcg)$pval,
    common = regtest(fits$common)$pval,
    districts = last(several(~ time + sei, calendars, calendars$vi, districts)),
    assink = last(several(~ overt + sei, assink, assink_v, studies))
  ),
  ratio = anova(single(~sei, bcg, method = "ML"), single(~1, bcg, method = "ML"))$LRT,
  robust = tail(coef_test(several(~ time + sei, calendars, calendars$vi, districts), "CR2")$p_Satt, 1)
)

ratio <- function(mods, ...) {
  2 * c(logLik(several(mods, ..., method = "ML")) - logLik(several(~1, ..., method = "ML")))
}
subgroups <- list(
  bcg = unname(t(sapply(split(bcg, bcg$allocation), function(part) {
    with(single(~1, part), c(k, beta, tau2))
  }))),
  districts = unname(t(sapply(split(calendars, calendars$district > 60), function(part) {
    with(several(~1, part, part$vi, districts), c(k, beta, rev(sigma2)))
  }))),
  separate = ratio(~allocation, bcg, bcg$vi, ~ allocation | row, struct = "DIAG"),
  common = single(~allocation, bcg, method = "EE")$QM,
  shared = ratio(~deltype, assink, assink_v, studies)
)

result <- list(
  versions = sapply(c("metafor", "clubSandwich"), function(p) format(packageVersion(p))),
  robust = robust, influence = influence, asymmetry = asymmetry, subgroups = subgroups
)
writeLines(jsonlite::toJSON(result, digits = I(9), auto_unbox = TRUE), "tests/data/reporting.json")
