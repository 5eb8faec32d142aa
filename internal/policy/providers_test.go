package policy_test

// The loader knows the pools that the program's providers have declared.
import _ "github.com/ratelord/ratelord/internal/provider/github"
