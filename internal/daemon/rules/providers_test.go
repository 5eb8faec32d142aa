package rules

// Pools are known by what the program's providers have declared.
import _ "github.com/ratelord/ratelord/internal/provider/github"
