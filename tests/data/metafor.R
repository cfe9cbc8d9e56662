# Regenerates metafor.json. From the repository's root: Rscript tests/data/metafor.R
# Needs the R packages metafor, metadat and jsonlite.
suppressMessages(library(metafor))

tight <- list(threshold = 1e-12, maxiter = 10000, stepadj = 0.5)
bcg <- read.csv("pymc_brpl/data/bcg.csv")
meat <- read.csv("pymc_brpl/data/meat.csv")
five <- read.csv("tests/data/five_studies.csv")
normand <- escalc("SMD", m1i = m1i, sd1i = sd1i, n1i = n1i, m2i = m2i, sd2i = sd2i, n2i = n2i,
                  data = dat.normand1999)
molloy <- escalc("ZCOR", ri = ri, ni = ni, data = dat.molloy2014)

likelihood_fit <- function(y, v, x, method) {
  fit <- rma(y, v, mods = x, intercept = FALSE, method = method, control = tight)
  limits <- confint(fit, type = "PL", control = list(tol = 1e-12, tau2.max = 1000))$random
  with_t <- predict(rma(y, v, mods = x, intercept = FALSE, method = method, control = tight,
                        test = "t"))
  shrunken <- blup(fit)
  left_out <- lapply(seq_along(y), function(i) {
    without <- rma(y[-i], v[-i], mods = x[-i, , drop = FALSE], intercept = FALSE,
                   method = method, control = tight)
    c(without$beta, without$tau2)
  })
  list(
    beta = I(c(fit$beta)), se = I(fit$se), tau2 = fit$tau2, se_tau2 = fit$se.tau2,
    heterogeneity = unname(limits), Q = fit$QE, Q_pvalue = fit$QEp,
    fitted = I(c(with_t$pred)), fitted_se = I(c(with_t$se)),
    prediction = cbind(with_t$pi.lb, with_t$pi.ub),
    shrunken = c(shrunken$pred), shrunken_se = c(shrunken$se), weight = unname(weights(fit)),
    residual = c(rstandard(fit)$z), left_out = do.call(rbind, left_out)
  )
}

last_coefficient <- function(y, v, x, ...) {
  fit <- rma(y, v, mods = x, intercept = FALSE, control = tight, ...)
  j <- ncol(x)
  c(fit$beta[j], fit$ci.lb[j], fit$ci.ub[j], fit$pval[j])
}

analysis <- function(y, v, moderators, data) {
  y <- c(y)
  x <- model.matrix(moderators, data)
  list(
    effect = y, variance = c(v), design = unname(x),
    none = likelihood_fit(y, v, x, "ML"), mean = likelihood_fit(y, v, x, "REML"),
    rivals = list(
      wald = last_coefficient(y, v, x, method = "ML"),
      `dersimonian-laird` = last_coefficient(y, v, x, method = "DL"),
      `knapp-hartung` = last_coefficient(y, v, x, method = "DL", test = "knha")
    )
  )
}

models <- list(
  `bcg` = analysis(bcg$log_rr, bcg$variance, ~1, bcg),
  `bcg, latitude` = analysis(bcg$log_rr, bcg$variance, ~latitude, bcg),
  `bcg, allocation` = analysis(bcg$log_rr, bcg$variance, ~ allocation + latitude, bcg),
  `bcg, no intercept` = analysis(bcg$log_rr, bcg$variance, ~ 0 + allocation, bcg),
  `meat` = analysis(meat$log_rr, meat$variance, ~processed, meat),
  `synthetic five` = analysis(five$effect, five$variance, ~1, five),
  `normand` = analysis(normand$yi, normand$vi, ~1, normand),
  `molloy` = analysis(molloy$yi, molloy$vi, ~controls, molloy),
  `raudenbush` = with(dat.raudenbush1985, analysis(yi, vi, ~ pmin(weeks, 3), dat.raudenbush1985))
)

# The last four tables are made up, to hold zero cells.
counts <- data.frame(
  a = c(bcg$cases_vaccinated, 0, 7, 0, 12), n1 = c(bcg$n_vaccinated, 20, 30, 15, 12),
  c = c(bcg$cases_control, 4, 0, 0, 5), n2 = c(bcg$n_control, 25, 28, 18, 11)
)
from_counts <- function(measure) escalc(measure, ai = a, n1i = n1, ci = c, n2i = n2, data = counts)
stays <- dat.normand1999[c("m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i")]
from_means <- function(measure) {
  escalc(measure, m1i = m1i, sd1i = sd1i, n1i = n1i, m2i = m2i, sd2i = sd2i, n2i = n2i, data = stays)
}
sizes <- function(input, output) {
  list(input = unname(as.list(input)), effect = c(output$yi), variance = c(output$vi))
}
effect_sizes <- list(
  log_odds_ratio = sizes(counts, from_counts("OR")),
  log_risk_ratio = sizes(counts, from_counts("RR")),
  risk_difference = sizes(counts, from_counts("RD")),
  mean_difference = sizes(stays, from_means("MD")),
  hedges_g = sizes(stays, from_means("SMD")),
  fisher_z = sizes(dat.molloy2014[c("ri", "ni")], molloy)
)

result <- list(metafor = as.character(packageVersion("metafor")), models = models,
               effect_sizes = effect_sizes)
writeLines(jsonlite::toJSON(result, digits = 12, auto_unbox = TRUE), "tests/data/metafor.json")
