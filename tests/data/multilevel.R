# Regenerates multilevel_peers.json. From the repository's root: Rscript tests/data/multilevel.R
# Needs the R packages metafor, lme4 and jsonlite.
suppressMessages({
  library(metafor)
  library(lme4)
})

cases <- jsonlite::fromJSON("tests/data/multilevel.json")
tight <- list(optimizer = "nlminb", rel.tol = 1e-12, sing.tol = 1e-20, x.tol = 1e-12, iter.max = 2000,
              eval.max = 4000)

table_of <- function(case) transform(as.data.frame(case$table), row = seq_along(yi))
covariance_of <- function(case) {
  v <- diag(case$table$vi)
  above <- cbind(case$covariance$row, case$covariance$column) + 1
  if (length(above)) v[above] <- v[above[, 2:1]] <- case$covariance$value
  v
}

describe <- function(fit, theta) {
  effects <- lapply(ranef(fit), function(each) {
    list(level = rownames(each), estimate = each$intrcpt, se = each$se)
  })
  list(
    beta = I(c(fit$beta)), se = I(fit$se), theta = I(theta), Q = fit$QE, effects = effects,
    fitted = c(fitted(fit)), residual = c(rstandard(fit)$z),
    weight = unname(weights(fit, type = if (fit$int.only) "rowsum" else "diagonal"))
  )
}

both <- function(name, theta = function(fit) fit$sigma2, data = table_of(cases[[name]]), ...) {
  v <- covariance_of(cases[[name]])
  lapply(list(none = "ML", mean = "REML"), function(method) {
    fit <- rma.mv(data$yi, v, data = data, method = method, control = tight, ...)
    describe(fit, theta(fit))
  })
}

tree <- with(cases$lim2014$correlation$lineage, structure(matrix, dimnames = list(levels, levels)))
calendars <- transform(read.csv("pymc_brpl/data/school_calendars.csv"), row = seq_along(yi))
metafor <- list(
  konstantopoulos2011 = both("konstantopoulos2011", random = list(~ 1 | district, ~ 1 | row)),
  berkey1998 = both("berkey1998", function(fit) c(fit$tau2, fit$rho), mods = ~ 0 + outcome,
                    random = ~ outcome | trial, struct = "UN"),
  `assink2016, correlated errors` = both("assink2016, correlated errors", mods = ~deltype,
                                         random = list(~ 1 | study, ~ 1 | row)),
  lim2014 = both("lim2014", random = list(~ 1 | article, ~ 1 | species, ~ 1 | lineage, ~ 1 | row),
                 R = list(lineage = tree)),
  `no tau2` = both("konstantopoulos2011", data = calendars, mods = ~year, random = ~ 1 | district)
)

common <- rma(yi, vi, mods = ~year, data = calendars, method = "EE")
common <- list(beta = c(common$beta), se = common$se, lower = common$ci.lb, pvalue = common$pval,
               Q = common$QE, I2 = common$I2, H2 = common$H2)

mixed <- function(formula, data) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12))
  lapply(list(none = FALSE, mean = TRUE), function(reml) {
    fit <- lmer(formula, data, REML = reml, control = control)
    list(beta = I(unname(fixef(fit))), se = I(sqrt(unname(diag(as.matrix(vcov(fit)))))),
         spread = as.data.frame(VarCorr(fit))$sdcor,
         effects = unname(as.matrix(ranef(fit)[[1]])))
  })
}
sleep <- read.csv("pymc_brpl/data/sleep.csv")
limits <- confint(lmer(reaction ~ days + (days | subject), sleep, REML = FALSE), quiet = TRUE,
                  devtol = 1e-6, delta.cutoff = 1 / 40)
lme4 <- list(
  sleep = c(mixed(reaction ~ days + (days | subject), sleep), list(limits = unname(limits))),
  uncorrelated = mixed(reaction ~ days + (days || subject), sleep),
  crossed = c(mixed(diameter ~ (1 | plate) + (1 | sample), Penicillin), list(table = as.list(Penicillin)))
)

result <- list(versions = sapply(c("metafor", "lme4"), function(p) format(packageVersion(p))),
               metafor = metafor, common = common, lme4 = lme4)
writeLines(jsonlite::toJSON(result, digits = 9, auto_unbox = TRUE), "tests/data/multilevel_peers.json")
