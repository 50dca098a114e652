# Writes the R data files that tests/data/test_other_exports.py reads: Rscript make_r_files.R
pupils <- data.frame(
  score = c(1.5, NA, 3, 4.5, 2, 7), count = c(1L, 2L, NA, 4L, 5L, 3L), passed = c(TRUE, NA, FALSE, TRUE, TRUE, FALSE),
  town = factor(c("Z\u00fcrich", "Bern", NA, "Bern", "Bern", "Z\u00fcrich"), c("Z\u00fcrich", "Bern")),
  grade = ordered(c("low", "high", "mid", NA, "low", "mid"), c("low", "mid", "high")),
  note = c("a", NA, "c", "d", "e", "f"), seen = as.Date("2020-01-01") + 0:5
)
pupils$scaled <- scale(pupils$score)
pupils$coded <- structure(c(1, 2, 99, 2, 1, 1), labels = c(yes = 1, no = 2), na_values = 99,
                          class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
class(pupils) <- c("tbl_df", "tbl", "data.frame")
saveRDS(pupils, "pupils.rds", compress = "xz")
schools <- cbind(size = c(10, 20, 35), budget = c(1, NA, 2))
title <- "not a table"
halve <- function(x) x / 2
save(pupils, halve, schools, title, file = "workspace.RData")
odd <- data.frame(kind = addNA(factor(c("a", NA, "b"))))
# As bit64 stores 1, NA and 2^53 + 1.
bits <- as.raw(c(1, rep(0, 7), rep(0, 7), 128, 1, rep(0, 5), 32, 0))
odd$id <- structure(readBin(bits, "double", 3, endian = "little"), class = "integer64")
twice <- data.frame(x = 1:3, x = 4:6, check.names = FALSE)
save(odd, twice, file = "odd.RData")

# A workspace as quitting R leaves it, with columns of many classes, beside objects that are no data.
rm(list = ls())
series <- data.frame(rank = 6:1, y = ts(c(1.5, 2, NA, 4, 3, 7), start = 1962, frequency = 4), x = I(c(2, 1, 4, 3, 6, 5)))
series$named <- c(a = 1, b = 2, c = 3, d = 4, e = 5, f = 6)
series$wait <- as.difftime(c(1, 2, 3, 5, 8, 13), units = "days")
series$answer <- structure(c(1, 2, 3, 9, 2, 1), labels = c(low = 1, mid = 2, high = 3, "Don't know" = 9),
                           class = c("haven_labelled", "vctrs_vctr", "double"))
series$nested <- replicate(6, table(1:2, 1:2), simplify = FALSE)
counts <- table(series$x > 2, series$rank > 3)
cube <- array(1:8, c(2, 2, 2), list(1:2, 1:2, 1:2))
save.image("image.RData")
saveRDS(list(counts = counts, series = series), "list.rds", compress = "bzip2")
