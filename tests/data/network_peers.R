# Regenerates network_peers.json. From the repository's root: Rscript tests/data/network_peers.R
# Needs the R packages metafor, netmeta and jsonlite.
suppressMessages({library(metafor); library(netmeta)})

cases <- jsonlite::fromJSON("tests/data/networks.json")

# All pairs of each study. pairwise adds 1/2 to every arm of a study that has a zero cell.
pairs_of <- function(case) {
  d <- as.data.frame(case$data)
  if (!is.null(d$effect)) {
    return(data.frame(studlab = d$study, treat1 = d$first, treat2 = d$second, TE = d$effect, seTE = d$se))
  }
  if (is.null(d$events)) {
    return(pairwise(d$treatment, mean = d$mean, sd = d$sd, n = d$n, studlab = d$study, sm = "MD"))
  }
  pairwise(d$treatment, event = d$events, n = d$n, studlab = d$study, sm = "OR", allstudies = TRUE)
}

common <- function(p, treatments) {
  net <- netmeta(p$TE, p$seTE, p$treat1, p$treat2, p$studlab, random = FALSE)
  list(
    estimate = net$TE.common[treatments[-1], treatments[1]],
    se = net$seTE.common[treatments[-1], treatments[1]],
    p_score = netrank(net, small.values = "undesirable")$ranking.common[treatments],
    Q = c(net$Q, net$Q.heterogeneity, net$Q.inconsistency),
    df = c(net$df.Q, net$df.Q.heterogeneity, net$df.Q.inconsistency),
    I2 = 100 * net$I2
  )
}

# Each study's pairs with one arm, whose true effects have a correlation of 1/2.
reml <- function(p, treatments) {
  studies <- lapply(split(as.data.frame(p), as.character(p$studlab)), function(s) {
    arms <- unique(c(s$treat1, s$treat2))
    y <- v <- matrix(0, length(arms), length(arms), dimnames = list(arms, arms))
    y[cbind(s$treat1, s$treat2)] <- s$TE
    v[cbind(s$treat1, s$treat2)] <- s$seTE^2
    y <- y - t(y)
    v <- v + t(v)
    list(
      rows = data.frame(study = s$studlab[1], arm = arms[-1], base = arms[1], y = y[-1, 1]),
      V = (outer(v[-1, 1], v[-1, 1], "+") - v[-1, -1]) / 2
    )
  })
  rows <- do.call(rbind, lapply(studies, `[[`, "rows"))
  X <- outer(rows$arm, treatments[-1], "==") - outer(rows$base, treatments[-1], "==")
  fit <- rma.mv(
    y, bldiag(lapply(studies, `[[`, "V")), mods = X, intercept = FALSE, random = ~ arm | study,
    rho = 1 / 2, data = rows
  )
  list(estimate = c(fit$beta), se = fit$se, lower = fit$ci.lb, pvalue = fit$pval, tau2 = fit$tau2)
}

results <- lapply(cases[c("smoking", "diabetes", "depression", "parkinson", "copd")], function(case) {
  p <- pairs_of(case)
  list(netmeta = common(p, case$median$treatments), rma.mv = reml(p, case$median$treatments))
})
jsonlite::write_json(results, "tests/data/network_peers.json", digits = I(9), auto_unbox = TRUE)
