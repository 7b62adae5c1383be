# Writes the rasch_*.csv files of this folder. Run from here: Rscript make_rasch_reference.R
# Needs the R packages psychotools (0.7-2 was used) and eRm (1.0-2).
suppressMessages({library(psychotools); library(eRm)})
data("VerbalAggression")
verbal <- VerbalAggression$resp
neuroticism <- as.matrix(read.csv("../data/bfi.csv")[, paste0("N", 1:5)]) - 1
save_csv <- function(x, name) write.csv(x, paste0("rasch_", name, ".csv"), row.names = FALSE)

# The rating scale model, thresholds centred at zero.
rating_scale <- function(name, data) {
  fit <- rsmodel(data, reltol = 1e-14, maxit = 2000)
  b <- threshpar(fit, vcov = TRUE)
  steps <- max(data, na.rm = TRUE)
  data.frame(case = name, item = rep(colnames(data), each = steps), threshold = seq_len(steps),
             estimate = as.numeric(unlist(b)), se = unname(sqrt(diag(vcov(b)))),
             loglik = as.numeric(logLik(fit)))
}
save_csv(rbind(rating_scale("verbal", verbal), rating_scale("neuroticism", neuroticism)), "rsm")

# Mean squares under the partial credit model, at ML thetas.
people <- person.parameter(PCM(verbal))
items <- itemfit(people)
persons <- personfit(people)
save_csv(data.frame(item = colnames(verbal), infit = items$i.infitMSQ, infit_z = items$i.infitZ,
                    outfit = items$i.outfitMSQ, outfit_z = items$i.outfitZ,
                    person_reliability = SepRel(people)$sep.rel), "item_fit")
save_csv(head(data.frame(row = as.integer(sub("P", "", names(persons$p.infitMSQ))),
                         infit = persons$p.infitMSQ, infit_z = persons$p.infitZ,
                         outfit = persons$p.outfitMSQ, outfit_z = persons$p.outfitZ), 40),
         "person_fit")
