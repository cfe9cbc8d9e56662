# Regenerates aggregate.json. From the repository's root: Rscript tests/data/aggregate.R
# Needs the R packages metafor and jsonlite.
suppressMessages(library(metafor))

cases <- jsonlite::fromJSON("tests/data/multilevel.json")

by_study <- function(case, study, random, ...) {
  data <- escalc(yi = yi, vi = vi, data = transform(as.data.frame(case$table), row = seq_along(yi)))
  v <- diag(data$vi)
  above <- cbind(case$covariance$row, case$covariance$column) + 1
  if (length(above)) v[above] <- v[above[, 2:1]] <- case$covariance$value
  fit <- rma.mv(data$yi, v, data = data, random = random, control = list(rel.tol = 1e-10), ...)
  total <- vcov(fit, type = "obs")
  data$line <- factor(data[[study]], unique(data[[study]]))
  # It warns that a phylogeny correlates different lines, and uses the covariance within each.
  lines <- suppressWarnings(aggregate(data[c("yi", "vi", "line")], cluster = line, V = total))
  # The same weighted mean, with the error that sampling alone gives it.
  se <- sapply(split(data$row, data$line), function(i) {
    if (length(i) == 1) sqrt(v[i, i]) else rma.mv(data$yi[i], v[i, i], W = solve(total[i, i]))$se
  })
  list(estimate = c(lines$yi), se = unname(se), weight = unname(weights(rma(yi, vi, data = lines, method = "EE"))))
}

tree <- with(cases$lim2014$correlation$lineage, structure(matrix, dimnames = list(levels, levels)))
result <- list(
  version = format(packageVersion("metafor")),
  assink = by_study(cases$`assink2016, correlated errors`, "study", list(~ 1 | study, ~ 1 | row)),
  lim = by_study(cases$lim2014, "article", list(~ 1 | article, ~ 1 | species, ~ 1 | lineage, ~ 1 | row),
                 R = list(lineage = tree))[c("estimate", "se")]
)
writeLines(jsonlite::toJSON(result, digits = 7, auto_unbox = TRUE), "tests/data/aggregate.json")
