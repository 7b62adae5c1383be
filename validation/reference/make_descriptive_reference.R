# Writes the descriptive_*.csv files of this folder. Run from here: Rscript make_descriptive_reference.R
# Needs the R packages psych (2.2.9 was used) and polycor (0.8-1).
bfi <- read.csv("../data/bfi.csv")
save_csv <- function(x, name) write.csv(x, paste0("descriptive_", name, ".csv"), row.names = FALSE)

# Two-step ML on each pair's complete cases.
pairs <- t(combn(c("A1", "A2", "C4", "N1", "N2", "O5"), 2))
rho <- apply(pairs, 1, function(p) polycor::polychor(table(bfi[, p[1]], bfi[, p[2]])))
save_csv(data.frame(item1 = pairs[, 1], item2 = pairs[, 2], correlation = rho), "polychoric")

scale <- na.omit(bfi[, paste0("A", 1:5)])
scale$A1 <- 7 - scale$A1
a <- psych::alpha(scale)
save_csv(data.frame(item = names(scale), n = a$item.stats$n, mean = a$item.stats$mean,
                    sd = a$item.stats$sd, item_total = a$item.stats$raw.r,
                    item_rest = a$item.stats$r.drop, alpha = a$total$raw_alpha,
                    alpha_without = a$alpha.drop$raw_alpha), "items")
