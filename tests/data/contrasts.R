# Writes contrasts.json. Run from the repository's root.
suppressMessages({library(metafor); library(clubSandwich)})
tight <- list(threshold = 1e-12, rel.tol = 1e-12, maxiter = 1000)

describe <- function(model, rows, cluster) {
  gaps <- sweep(rows[-1, , drop = FALSE], 2, rows[1, ])
  means <- predict(model, newmods = rows[, -1, drop = FALSE])
  tests <- anova(model, X = gaps)
  robust <- linear_contrast(model, vcovCR(model, cluster = cluster, type = "CR2"), rbind(rows, gaps))
  list(
    cov = unname(vcov(model)), mean = means$pred, mean_se = means$se,
    gap = c(tests$Xb), gap_se = c(tests$se),
    robust = unname(as.matrix(as.data.frame(robust)[c("Est", "SE", "CI_L", "CI_U", "df")]))
  )
}

bcg <- read.csv("pymc_brpl/data/bcg.csv")
schools <- read.csv("pymc_brpl/data/school_calendars.csv")
schools$era <- ifelse(schools$year < 1990, "early", "late")
schools$row <- seq_len(nrow(schools))

# Three outcomes at uneven times; and arms that share their trial's control arm.
d <- data.frame(
  study = c(1, 1, 1, 2, 2, 3, 4, 4), outcome = c("a", "b", "c", "c", "a", "b", "b", "c"),
  time = c(0, 1, 3.5, 2, 6, 1, 4, 5), n = c(20, 25, 30, 40, 42, 15, 60, 55),
  control = c(22, 22, 22, 38, 38, 16, 70, 70), arm = 1:8
)
d$vi <- 1 / d$n + 1 / d$control
rho <- matrix(c(1, 0.6, 0.2, 0.6, 1, -0.3, 0.2, -0.3, 1), 3, dimnames = list(letters[1:3], letters[1:3]))
plain <- function(V) matrix(V, nrow(V))

jsonlite::write_json(list(
  bcg = describe(
    rma(log_rr, variance, mods = ~ allocation + latitude, data = bcg, control = tight),
    cbind(1, c(0, 1, 0), c(0, 0, 1), mean(bcg$latitude)), seq_len(13)
  ),
  schools = describe(
    rma.mv(yi, vi, mods = ~era, random = ~ 1 | district / row, data = schools),
    cbind(1, 0:1), schools$district
  ),
  vcalc = list(
    table = d, rho = unname(rho),
    outcome = plain(vcalc(vi, cluster = study, obs = outcome, rho = rho, data = d)),
    time = plain(vcalc(vi, cluster = study, time1 = time, phi = 0.8, data = d)),
    shared = plain(vcalc(vi, cluster = study, grp1 = arm, grp2 = rep(0, 8), w1 = n, w2 = control, data = d))
  )
), "tests/data/contrasts.json", digits = 12, dataframe = "columns")
