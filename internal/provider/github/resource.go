package github

import (
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
)

const (
	core           = "core"
	graphQL        = "graphql"
	search         = "search"
	codeSearch     = "code_search"
	semanticSearch = "semantic_search"

	// GitHub sends no limit headers for these three, so the names are ours.
	app     = "app"     // routes that take an App's JWT
	uploads = "uploads" // release assets
	web     = "web"     // git, raw files, pages and other services on a governed host
)

// Pools declares GitHub's pools, and its secondary limits.
var Pools = catalog{&pools.Table{Other: hourly, Specs: map[string]pools.Spec{
	core: {
		Unit: pools.Requests, Period: time.Hour, HeadersOnErrors: true,
		Main: true, Protocol: "REST", Alternative: graphQL,
	},
	graphQL: {
		Unit: pools.Points, Period: time.Hour, HeadersOnErrors: true,
		Queries: true, Protocol: "GraphQL", Alternative: core,
	},
	search: {Unit: pools.Requests, Period: time.Minute, HeadersOnErrors: true,
		Alternative: graphQL},
	codeSearch:                    byTheMinute,
	semanticSearch:                byTheMinute,
	"actions_runner_registration": hourly,
	"audit_log":                   hourly,
	"audit_log_streaming":         hourly,
	"code_scanning_autofix":       byTheMinute,
	"code_scanning_upload":        hourly,
	"dependency_sbom":             byTheMinute,
	"dependency_snapshots":        byTheMinute,
	"integration_manifest":        hourly,
	"scim":                        hourly,
	"source_import":               byTheMinute,
	app:                           hourly,
	uploads:                       besideTheAPI,
	web:                           besideTheAPI,
}}}

type catalog struct{ *pools.Table }

var (
	hourly       = pools.Spec{Unit: pools.Requests, Period: time.Hour, HeadersOnErrors: true}
	byTheMinute  = pools.Spec{Unit: pools.Requests, Period: time.Minute, HeadersOnErrors: true}
	besideTheAPI = pools.Spec{Unit: pools.Requests, Period: time.Hour, HeadersOnErrors: true, NoHeaders: true}
)
