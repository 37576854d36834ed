# Time one call of an R package: Rscript peers.R JOB DATA ROWS CLOCK
# DATA holds doubles, column by column: time, event, then the covariates.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[3])
table <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), nrow = rows)
time <- table[, 1]
event <- table[, 2]
x <- table[, -(1:2)]
colnames(x) <- paste0("x", seq_len(ncol(x)))
rm(table)
set.seed(0)

qris_job <- function(method, se) {
  suppressMessages(library(qris))
  # qris counts the last row as an event whatever it holds, so put a real one there.
  frame <- data.frame(time, event, x)[order(event), ]
  formula <- reformulate(colnames(x), "Surv(time, event)")
  function() {
    fit <- qris(formula, frame, t0 = 0, Q = 0.5, nB = 100, method = method, se = se)
    c(fit$coefficient, fit$stderr)
  }
}

# The null hypotheses are the rows of the file NULLS, the fifth argument.
emplik_job <- function() {
  suppressMessages(library(emplik))
  nulls <- as.matrix(read.table(arguments[5]))
  design <- cbind(1, x)
  function() apply(nulls, 1, function(null) WRegTest(design, log(time), event, null, sign)$`-2LLR`)
}

run <- switch(arguments[1],
  qris_nonsmooth = qris_job("nonsmooth", "fmb"),
  qris_smooth = qris_job("smooth", "pmb"),
  emplik = emplik_job(),
  quantreg = {
    suppressMessages(library(quantreg))
    design <- cbind(1, x)
    response <- log(time)
    function() rq.fit.pfn(design, response, tau = 0.5)$coefficients
  },
  cmprskQR = {
    suppressMessages(library(cmprskQR))
    function() {
      fit <- crrQR(log(time), event, x, tau.range = c(0.3, 0.3))
      c(fit$beta.seq, sqrt(fit$var.seq))
    }
  }
)

# The same rule as for Python: the best of up to 15 runs, begun within 3 seconds.
clock <- function() if (arguments[4] == "cpu") sum(proc.time()[1:2]) else proc.time()[[3]]
seconds <- c()
while (length(seconds) < 15 && sum(seconds) < 3) {
  start <- clock()
  answer <- run()
  seconds <- c(seconds, clock() - start)
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status")
peak <- 1024 * as.numeric(gsub("[^0-9]", "", grep("^VmHWM", status, value = TRUE)))
cat("\n", sprintf("%.17g", c(min(seconds), c(peak, NaN)[1], answer)), "\n")
