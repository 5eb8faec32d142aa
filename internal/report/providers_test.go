package report

// Reports know the pools that the program's providers have declared.
import _ "github.com/ratelord/ratelord/internal/provider/github"
