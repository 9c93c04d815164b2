# Writes the files beside it, of invented people. Needs only base R: other packages' classes are set by hand.
people <- data.frame(
  id = c("a", "b", "c"),
  birth = as.Date(c("1950-01-02", "1951-11-22", "1949-05-06")),
  diagnosis = as.POSIXct(c("2002-03-15", NA, "2001-09-03"), tz = "Europe/Stockholm"),
  death = structure(c(NA, 12100L, NA), class = c("IDate", "Date")),
  end = as.Date(c("9999-12-31", "9999-12-31", "2004-06-30")),
  town = factor(c("Umeå", NA, "Lund"), levels = c("Umeå", "Lund")),
  births = c(2L, NA, 0L),
  smoker = c(TRUE, FALSE, NA),
  note = c("x", NA, "y")
)
people$mode <- structure(
  c(1, 9, 2), labels = c(Screen = 1, Interval = 2, Unknown = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
class(people) <- c("tbl_df", "tbl", "data.frame")
Sys.setenv(TZ = "Europe/Stockholm")
screens <- data.frame(id = c("a", "a", "b", "c"), date = as.POSIXct(c("2000-07-01", "2002-03-15", "2000-05-06", "2000-01-28")))
ages <- 50:69
saveRDS(people, "people.rds", compress = "xz")
save(people, screens, ages, file = "registry.rda", compress = "bzip2")
saveRDS(ages, "ages.rds")

# Columns that are more than a plain vector, and a workspace with more than tables in it.
visits <- data.frame(id = 3:1, time = c(61, 62, 63), event = "negative")
odd <- visits
odd$scaled <- scale(c(10, 20, 60), center = 20, scale = 10)
odd$hand <- structure(c("L", "R", "?"), labels = c(Left = "L", Right = "R"), na_values = "?",
                      class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "character"))
odd$seen <- strptime(c("1999-12-31 23:30", NA, "2004-02-29 00:00"), "%Y-%m-%d %H:%M", tz = "Asia/Tokyo")
odd$ward <- as.character(c(7L, NA, 100000L))
odd$grade <- addNA(factor(c("low", NA, "high"), levels = c("low", "high"), ordered = TRUE))
# The integers 2^60 + 1, NA and 2^60 + 2.
bits <- as.raw(c(16, 0, 0, 0, 0, 0, 0, 1, 128, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, 0, 0, 0, 2))
odd$family <- structure(readBin(bits, "double", 3, endian = "big"), class = "integer64")
odd$noted <- structure(c(1.5, 2.5, 3.5), recode = function(x) -x)
odd$pair <- cbind(1:3, 4:6)
odd$words <- matrix(letters[1:6], 3)
odd$doses <- list(1, 1:2, NULL)
odd$inner <- data.frame(a = 1:3, b = 4:6, c = 7:9)
odd$town <- c("Lund", rawToChar(as.raw(c(85, 109, 101, 229))), "Lund")
saveRDS(odd, "odd.rds", version = 2)
saveRDS(cbind(visits, dose = 1:3, dose = 4:6), "twice.rds")
double_it <- compiler::cmpfun(function(x) 2 * x)
line <- lm(time ~ id, visits)
backwards <- data.frame(id = 3:1, time = c(61, 62, 63), event = "negative", ward = as.character(c(7L, NA, 100000L)))
save(double_it, line, backwards, file = "session.rda")
bytes <- as.raw(1:3)
save(visits, bytes, file = "bytes.rda")
