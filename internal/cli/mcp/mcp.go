// Package mcp is a Model Context Protocol server through which a coding agent reads its budget. It changes nothing.
package mcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/ratelord/ratelord/internal/cli/budget"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// maxPools keeps an answer small beside a model's context.
const maxPools = 20

// A Server answers for one agent. Each call asks anew, so the daemon may start after it does.
type Server struct {
	Version string
	Caller  budget.Caller
	Status  func(context.Context) (*api.Status, error)
	Explain func(ctx context.Context, id string) (*report.Explanation, error)
}

// Serve speaks on the standard streams until the client closes them.
func (s Server) Serve(ctx context.Context) error {
	server := sdk.NewServer(&sdk.Implementation{Name: "ratelord", Version: s.Version}, &sdk.ServerOptions{
		Instructions: "ratelord shares the rate limits of GitHub and of model providers among agents. " +
			"Ask before work that makes many API calls, and when a call is slow or is refused by ratelord.",
	})
	tool := func(name, description string) *sdk.Tool {
		return &sdk.Tool{Name: name, Description: description,
			Annotations: &sdk.ToolAnnotations{ReadOnlyHint: true, OpenWorldHint: new(false)}}
	}
	sdk.AddTool(server, tool("budget", "Read how much is left of the API rate limits and of this agent's budgets, "+
		"when each resets, and whether the agent is paced or paused."), s.budget)
	sdk.AddTool(server, tool("fits", "Ask whether work of a given cost fits in the API rate limit "+
		"and the budgets now. Nothing is reserved."), s.fits)
	sdk.AddTool(server, tool("explain",
		"Explain why ratelord held or refused a request, and what would have let it through."), s.explain)
	return server.Run(ctx, &sdk.StdioTransport{})
}

type budgetAnswer struct {
	Summary string `json:"summary"`
	budget.Budget
}

func (s Server) budget(ctx context.Context, _ *sdk.CallToolRequest, _ struct{}) (*sdk.CallToolResult, budgetAnswer,
	error) {
	status, err := s.Status(ctx)
	if err != nil {
		return nil, budgetAnswer{}, err
	}
	b := budget.Of(status, s.Caller)
	line := b.Line()
	b.Pools = b.Pools[:min(len(b.Pools), maxPools)]
	b.Caps = b.Caps[:min(len(b.Caps), maxPools)]
	return nil, budgetAnswer{line, b}, nil
}

type work struct {
	Cost     float64 `json:"cost" jsonschema:"the units that the work needs; a REST call to GitHub costs 1"`
	Resource string  `json:"resource,omitempty" jsonschema:"the pool, such as graphql, search or MODEL/output_tokens, or usd for dollars; core, GitHub's REST API, by default"`
	Owner    string  `json:"owner,omitempty" jsonschema:"whose pool, as the budget names it; needed only where there are several"`
}

func (s Server) fits(ctx context.Context, _ *sdk.CallToolRequest, w work) (*sdk.CallToolResult, budget.Fit, error) {
	status, err := s.Status(ctx)
	if err != nil {
		return nil, budget.Fit{}, err
	}
	fit, err := budget.Of(status, s.Caller).Fit(w.Cost, cmp.Or(w.Resource, pools.Default), w.Owner)
	return nil, fit, err
}

type verdict struct {
	ID string `json:"intent_id" jsonschema:"the id in a refusal's message, or in an answer's X-Ratelord-Intent header"`
}

func (s Server) explain(ctx context.Context, _ *sdk.CallToolRequest, v verdict) (*sdk.CallToolResult, any, error) {
	id := strings.TrimSpace(v.ID)
	if strings.Trim(id, "./") == "" { // would name another route
		return nil, nil, errors.New("intent_id is not an id: take it from a refusal's message")
	}
	explanation, err := s.Explain(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	var out strings.Builder
	if err := explanation.WriteText(&out); err != nil {
		return nil, nil, fmt.Errorf("word the explanation: %w", err)
	}
	return &sdk.CallToolResult{Content: []sdk.Content{&sdk.TextContent{Text: out.String()}}}, nil, nil
}
