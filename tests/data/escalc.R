# Regenerates escalc.json. From the repository's root: Rscript tests/data/escalc.R
# Needs the R packages metafor, metadat and jsonlite.
suppressMessages(library(metafor))

# Each input starts with published rows. Those after them are made up, to hold zeros in every
# position, divided arms, an arm with no spread, and means that are not positive.
bcg <- read.csv("pymc_brpl/data/bcg.csv")[1:4, ]
more <- function(table, ...) rbind(table, setNames(as.data.frame(rbind(...)), names(table)))
inputs <- list(
  counts = more(
    with(bcg, data.frame(ai = cases_vaccinated, n1i = n_vaccinated, ci = cases_control, n2i = n_control)),
    c(0, 20, 4, 25), c(7, 30, 0, 28), c(0, 15, 0, 18), c(12, 12, 5, 11), c(4, 9, 8, 8),
    c(6, 6, 7, 7), c(0, 10, 9, 9), c(12, 40, 3.5, 20.5), c(0, 40, 0.5, 20.5)
  ),
  groups = more(with(bcg, data.frame(xi = cases_control, ni = n_control)), c(0, 14), c(9, 9)),
  rates = more(
    dat.hart1999[c("x1i", "t1i", "x2i", "t2i")],
    c(0, 80.5, 3, 77.2), c(4, 0.9, 0, 1.2), c(0, 50, 0, 60), c(9, 410, 0.5, 207.5)
  ),
  means = more(
    dat.normand1999[c("m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i")],
    c(5, 2, 10, 3, 1.5, 7.5), c(1, 0, 10, 2, 1.5, 10), c(-5, 2, 10, -3, 1, 12),
    c(-1, 2, 10, 3, 1, 12), c(0, 2, 10, 3, 1, 12)
  )
)

effect_sizes <- list()
pin <- function(name, measure, input, options = setNames(list(), character())) {
  theirs <- list(add = options$correction, drop00 = identical(options$double_zero, "drop"))
  arguments <- c(list(measure = measure), inputs[[input]], Filter(Negate(is.null), theirs))
  output <- suppressWarnings(do.call(escalc, arguments))
  effect_sizes[[paste(c(name, unlist(options)), collapse = " ")]] <<- list(
    input = input, options = options, effect = c(output$yi), variance = c(output$vi)
  )
}
two_arms <- list(
  c("log_odds_ratio", "OR", "counts"), c("log_risk_ratio", "RR", "counts"),
  c("risk_difference", "RD", "counts"), c("log_rate_ratio", "IRR", "rates")
)
for (case in two_arms) {
  pin(case[1], case[2], case[3])
  pin(case[1], case[2], case[3], list(correction = 0))
  pin(case[1], case[2], case[3], list(correction = 0.1))
  pin(case[1], case[2], case[3], list(double_zero = "drop"))
}
pin("logit_proportion", "PLO", "groups")
pin("logit_proportion", "PLO", "groups", list(correction = 0))
pin("logit_proportion", "PLO", "groups", list(correction = 0.1))
pin("mean_difference", "MD", "means")
pin("hedges_g", "SMD", "means")
pin("log_ratio_of_means", "ROM", "means")

# Reordered, so that a cluster's rows are not adjacent.
assink <- dat.assink2016[dat.assink2016$study %in% c(2, 3, 4, 5, 8), ]
assink <- assink[order(assink$esid), ]
covariance <- lapply(c(0.6, -0.1), function(rho) {
  matrix <- unclass(vcalc(vi, cluster = study, obs = esid, rho = rho, data = assink))
  list(variance = assink$vi, cluster = assink$study, rho = rho, matrix = matrix)
})

# Three outcomes at uneven times, in no order.
visits <- data.frame(
  study = c(1, 2, 1, 1, 2, 3, 1, 2, 1), outcome = c("a", "c", "b", "a", "a", "b", "c", "c", "b"),
  time = c(0, 2, 0, 1.5, 2, 1, 4, 5, 1.5), vi = c(4, 9, 5, 6, 8, 3, 7, 10, 4.5) / 100
)
rho <- matrix(c(1, 0.6, 0.2, 0.6, 1, -0.3, 0.2, -0.3, 1), 3, dimnames = list(letters[1:3], letters[1:3]))
over_time <- function(rho, phi) {
  V <- vcalc(vi, cluster = study, obs = outcome, time1 = time, rho = rho, phi = phi, data = visits)
  list(rho = unname(rho), phi = phi, matrix = matrix(V, nrow(V)))
}

result <- list(
  metafor = as.character(packageVersion("metafor")),
  inputs = lapply(inputs, function(table) unname(as.list(table))),
  effect_sizes = effect_sizes,
  covariance = covariance,
  visits = list(table = as.list(visits), cases = list(over_time(rho, 0.8), over_time(0.5, 0.9), over_time(0.6, 0.6)))
)
json <- jsonlite::toJSON(result, digits = 12, auto_unbox = TRUE, na = "null", pretty = TRUE)
writeLines(json, "tests/data/escalc.json")
