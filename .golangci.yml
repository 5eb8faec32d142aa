version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, misspell, nilerr, unconvert, unparam, usestdlibvars]
  exclusions:
    # Closing a reader and printing to a terminal have no useful way to fail.
    presets: [std-error-handling]
