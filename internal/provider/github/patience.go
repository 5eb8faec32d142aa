package github

import "github.com/ratelord/ratelord/internal/provider"

// PatienceOf is the same for every API.
var PatienceOf = provider.PatienceOf
