# Calls a function under R. The arguments are the file's path and the function's name. `lines` holds
# the context as one line of R, and then the file's text.
function(lines) {
  arguments <- commandArgs(trailingOnly = TRUE)
  file <- arguments[1]
  name <- arguments[2]
  if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
  .libPaths(c(strsplit(Sys.getenv("PLAYBOOK_SYS_PATH"), ":")[[1]], .libPaths()))
  options(warn = 1)

  quoted <- function(text) {
    text <- gsub("([\"\\\\])", "\\\\\\1", enc2utf8(text))
    for (code in 1:31) text <- gsub(intToUtf8(code), sprintf("\\u%04x", code), text, fixed = TRUE)
    paste0("\"", text, "\"")
  }
  scalars <- function(x) {
    if (is.object(x) && !is.table(x)) x <- as.character(x)
    json <- switch(typeof(x),
      logical = ifelse(x, "true", "false"),
      integer = sprintf("%d", x),
      double = {
        short <- sprintf("%.15g", x)
        ifelse(suppressWarnings(as.numeric(short)) == x, short, sprintf("%.17g", x))
      },
      character = quoted(x),
      stop("it is a value of type ", typeof(x))
    )
    json[is.na(x)] <- "null"
    if (is.double(x)) {
      json[is.nan(x)] <- "\"NaN\""
      json[is.infinite(x)] <- ifelse(x[is.infinite(x)] > 0, "\"Infinity\"", "\"-Infinity\"")
    }
    json[seq_along(x)]
  }
  # A part that is not data is replaced by a marker, so that the rest of the result is usable.
  to_json <- function(x) {
    tryCatch(data_to_json(x), error = function(error) {
      paste0("{\"$playbook.not_data\":", quoted(conditionMessage(error)), "}")
    })
  }
  data_to_json <- function(x) {
    if (is.null(x)) return("null")
    if (inherits(x, c("POSIXlt", "numeric_version"))) x <- format(x)
    if (length(dim(x)) > 1 && !is.data.frame(x)) {
      rows <- lapply(asplit(unclass(x), 1), function(row) if (length(dim(row)) > 1) row else as.list(c(row)))
      return(to_json(structure(rows, dim = NULL, names = rownames(x))))
    }
    if (any(names(x) == "") || anyDuplicated(names(x))) stop("some of its names are missing or repeated")
    parts <- if (is.list(x)) vapply(unclass(x), to_json, "") else scalars(x)
    if (!is.null(names(x))) {
      pairs <- if (length(x)) paste0(quoted(names(x)), ":", parts)
      paste0("{", paste(pairs, collapse = ","), "}")
    } else if (!is.list(x) && length(x) == 1) {
      parts
    } else {
      paste0("[", paste(parts, collapse = ","), "]")
    }
  }

  ctx <- eval(parse(text = lines[1], keep.source = FALSE), baseenv())
  text <- lines[-1]
  result <- withCallingHandlers({
    code <- parse(text = text, srcfile = srcfilecopy(file, text), keep.source = TRUE)
    eval(code, globalenv())
    action <- get(name, globalenv(), mode = "function", inherits = FALSE)
    eval(if (length(formals(action))) call(name, quote(ctx)) else call(name), list(ctx = ctx), globalenv())
  }, error = function(error) {
    message("Error: ", conditionMessage(error))
    for (call in rev(sys.calls())) {
      place <- attr(call, "srcref")
      if (!is.null(place)) message("  at ", attr(place, "srcfile")$filename, ":", place[1])
    }
    quit(status = 1)
  })
  cat(to_json(result), file = Sys.getenv("PLAYBOOK_OUTPUT"))
}
