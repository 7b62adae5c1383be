# Writes rotations.csv. Run from here: Rscript make_rotation_reference.R
# Needs the R package GPArotation (2022.10-2 was used).
library(GPArotation)
set.seed(1)
r <- cor(read.csv("../data/bfi.csv"), use = "pairwise")

# All rotations of the first m principal components of some personality items. A rotation that
# converges from none of its starts gets no rows.
rotations <- function(case, items, m) {
  e <- eigen(r[items, items])
  loadings <- round(e$vectors[, 1:m] %*% diag(sqrt(e$values[1:m])), 4)
  p <- nrow(loadings)
  gamma <- c(quartimax = 0, biquartimax = 1/2, varimax = 1, equamax = m/2,
             parsimax = p * (m - 1) / (p + m - 2))
  tau <- c(quartimin = 0, biquartimin = 1/2, covarimin = 1)
  best <- function(rotate, normalize, ...) {
    runs <- lapply(1:5, function(k) suppressWarnings(tryCatch(
      rotate(loadings, Tmat = Random.Start(m), normalize = normalize, eps = 1e-6, maxit = 1000, ...),
      error = function(e) NULL)))
    runs <- Filter(function(x) !is.null(x) && x$convergence, runs)
    if (length(runs)) unclass(runs[[which.min(sapply(runs, function(x) tail(x$Table[, 2], 1)))]]$loadings)
  }
  row_of <- function(name, normalize, x)
    data.frame(case, rotation = name, normalize, item = c(row(x)), factor = c(col(x)), loading = round(c(x), 7))
  rows <- list(row_of("unrotated", FALSE, loadings))
  for (normalize in c(TRUE, FALSE)) {
    found <- c(lapply(gamma, function(g) best(cfT, normalize, kappa = g / p)),
               setNames(lapply(gamma, function(g) best(cfQ, normalize, kappa = g / p)),
                        paste0("ob", names(gamma))),
               lapply(tau, function(t) best(oblimin, normalize, gam = t)))
    for (name in names(Filter(Negate(is.null), found)))
      rows[[length(rows) + 1]] <- row_of(name, normalize, found[[name]])
  }
  do.call(rbind, rows)
}
write.csv(rbind(rotations("three", 1:15, 3), rotations("two", c(6:10, 16:20), 2)),
          "rotations.csv", row.names = FALSE, quote = FALSE)
