package github

import (
	"bytes"
	"encoding/json"
	"errors"
	"hash/maphash"
	"math"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"

	"github.com/ratelord/ratelord/internal/provider"
)

const (
	// cautiousPrice is for a request that cannot be read. Most real queries cost 1 or 2.
	cautiousPrice = 10
	// highestPrice follows from GitHub's limit of 500,000 nodes a query.
	highestPrice    = 5000
	fetchesPerPoint = 100
)

// errUnreadable marks a request that is malformed or too long to price. It is forwarded, for GitHub to judge.
var errUnreadable = errors.New("not a valid GraphQL request")

var shapeSeed = maphash.MakeSeed()

func readGraphQL(c *Call, body []byte) error {
	request, err := decodeRequest(body)
	if err == nil {
		err = readOperation(c, request)
	}
	if errors.Is(err, errUnreadable) {
		// It might be a mutation, so it stays a write: never shared, cached or switched.
		c.Cost = cautiousPrice
		c.Shape = maphash.Bytes(shapeSeed, body) | 1
		c.Scope = request.variables.scope()
		return nil
	}
	return err
}

func readOperation(c *Call, request graphQLRequest) error {
	doc, err := parseDocument(request.query)
	if err != nil {
		return err
	}
	operation := doc.operation(request.operationName)
	if operation == nil || operation.Operation == ast.Subscription {
		return errUnreadable
	}
	request.variables.addDefaults(operation.VariableDefinitions)
	w := walker{fragments: doc.fragments, variables: request.variables}
	total, err := w.selections(operation.SelectionSet, 0)
	if err != nil {
		return err
	}

	if name := provider.Redact(operation.Name); name != "" {
		c.Family = strings.Clone(name[:min(len(name), longestName)]) // not a slice that pins the query
	}
	if c.Scope = w.scope; c.Scope == "" {
		c.Scope = request.variables.scope()
	}
	c.Personal = w.personal || doc.mentionsCaller || request.variables.mentionCaller()
	c.Write = operation.Operation == ast.Mutation
	if c.Write {
		c.Creates = w.creates
		return nil
	}
	c.Cost = min(max(1, math.Round(total.fetches/fetchesPerPoint)), highestPrice)
	// The count of fetches stands for exactly those variables that bear on the price.
	c.Shape = maphash.Comparable(shapeSeed, struct {
		query     uint64
		operation string
		fetches   float64
	}{doc.hash, operation.Name, total.fetches}) | 1
	return nil
}

type graphQLRequest struct {
	query, operationName string
	variables            variables
}

func decodeRequest(body []byte) (graphQLRequest, error) {
	// Decoding takes far more memory than the text of small values, each of which follows one of these marks.
	if bytes.Count(body, []byte(","))+bytes.Count(body, []byte(":"))+bytes.Count(body, []byte("[")) > maxRequestValues {
		return graphQLRequest{}, errUnreadable
	}
	// A struct would also match "Query", which GitHub ignores, and so could take a mutation for a read.
	var fields map[string]any
	if json.Unmarshal(body, &fields) != nil {
		return graphQLRequest{}, errUnreadable
	}
	request := graphQLRequest{variables: variables{}}
	request.query, _ = fields["query"].(string)
	request.operationName, _ = fields["operationName"].(string)
	switch given := fields["variables"].(type) {
	case map[string]any:
		request.variables = given
	case string: // GitHub also takes them as JSON inside a string
		var inner map[string]any
		if len(given) <= maxQueryBytes && json.Unmarshal([]byte(given), &inner) == nil && inner != nil {
			request.variables = inner
		}
	}
	return request, nil
}
