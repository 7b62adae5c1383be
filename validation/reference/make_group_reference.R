# Writes andersen_lr.csv, andersen_thresholds.csv and mantel_haenszel.csv.
# Run from here: Rscript make_group_reference.R
# Needs the R packages eRm (1.0-2 was used) and psychotools (0.7-2), for its data.
suppressMessages({library(psychotools); library(eRm)})
data("VerbalAggression")
verbal <- VerbalAggression$resp
binary <- (verbal > 0) + 0
gender <- VerbalAggression$gender
anger <- cut(VerbalAggression$anger, c(0, 17, 22, Inf))
save_csv <- function(x, name) write.csv(x, paste0(name, ".csv"), row.names = FALSE)

# Every third person lacks the first item, and every fourth the last.
gaps <- verbal[, 1:6]
gaps[seq(1, nrow(gaps), 3), 1] <- NA
gaps[seq(1, nrow(gaps), 4), 6] <- NA

tests <- list(
  binary_median = LRtest(RM(binary), "median"),
  binary_mean = LRtest(RM(binary), "mean"),
  binary_gender = LRtest(RM(binary), gender),
  binary_anger = LRtest(RM(binary), anger),
  pcm_gender = LRtest(PCM(verbal[, 1:12]), gender),
  pcm_median = LRtest(PCM(verbal[, 1:6]), "median"),
  rsm_gender = LRtest(RSM(verbal[, 1:12]), gender),
  gaps_gender = LRtest(PCM(gaps), gender))
save_csv(data.frame(case = names(tests), statistic = sapply(tests, `[[`, "LR"),
                    df = sapply(tests, `[[`, "df"), p_value = sapply(tests, `[[`, "pvalue")),
         "andersen_lr")

# eRm gives easiness, which sums to zero in each group.
by_gender <- tests$binary_gender
save_csv(data.frame(group = rep(levels(gender), each = ncol(binary)), item = colnames(binary),
                    estimate = -unlist(by_gender$betalist), se = unlist(by_gender$selist)),
         "andersen_thresholds")

# People are matched on the total score. The odds ratio is for two groups only.
mantel_haenszel <- function(case, group) do.call(rbind, lapply(colnames(binary), function(item) {
  counts <- table(group, factor(binary[, item], 1:0), rowSums(binary))
  test <- mantelhaen.test(counts[, , apply(counts, 3, sum) > 1], correct = FALSE)
  two <- nlevels(group) == 2
  data.frame(case, item, statistic = test$statistic, df = test$parameter, p_value = test$p.value,
             effect = if (two) log(test$estimate) else NA,
             se = if (two) diff(log(test$conf.int)) / (2 * qnorm(0.975)) else NA)
}))
save_csv(rbind(mantel_haenszel("gender", gender), mantel_haenszel("anger", anger)),
         "mantel_haenszel")
