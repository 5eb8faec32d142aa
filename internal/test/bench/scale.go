//go:build linux

package main

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

const ruleCount = 200

// conditions never match the benchmark's traffic, so every rule is tried on every request.
var conditions = []string{
	"agent.id == 'batch-%d' AND pool.utilization > 0.5",
	"risk.p_exhaustion > 0.5 AND agent.priority < %d",
	"request.is_write AND request.path startsWith '/repos/acme/frozen-%d/'",
	"pool.remaining < %d AND intent.urgency != 'high'",
	"intent.scope == 'repo:acme/legacy-%d' OR (agent.role in ['ci', 'dev'] AND NOT time.is_business_hours)",
}

func manyRules() string {
	var rules strings.Builder
	for i := range ruleCount {
		if i%10 == 0 {
			fmt.Fprintf(&rules, "  - id: team-%d\n    scope: global\n    rules:\n", i/10)
		}
		fmt.Fprintf(&rules, "      - {name: rule-%d, condition: %q, action: deny}\n", i,
			fmt.Sprintf(conditions[i%len(conditions)], i+1))
	}
	return rules.String()
}

func (b *bench) scaleSuite() error {
	setups := []struct {
		name, title, policies string
		agents, owners        int
	}{
		{"ratelord", "one agent, one pool", "", 1, 1},
		{"agents", fmt.Sprint(b.crowd, " agents on one pool"), "", b.crowd, 1},
		{"pools", fmt.Sprint(b.crowd, " pools"), "", 1, b.crowd},
		{"waiting", fmt.Sprint(b.waiting, " agents held on another pool"), "", 1, 1},
		{"rules", fmt.Sprint(ruleCount, " more rules"), manyRules(), 1, 1},
	}
	var nodes []*node
	var subjects []*subject
	for _, setup := range setups {
		n, err := b.startNode(setup.name, setup.policies)
		if err != nil {
			return err
		}
		s := b.newSubject(setup.title, n.process)
		s.agents = setup.agents
		s.owners = setup.owners
		s.most = 1.5
		nodes, subjects = append(nodes, n), append(subjects, s)
	}
	const waiting = 3
	subjects[0].most, subjects[waiting].most = 0, 1.2
	ctx, leave := context.WithCancel(b.ctx)
	defer leave()
	allHeld, err := b.holdOnSearch(ctx, nodes[waiting])
	if err != nil {
		return err
	}
	if err := b.compareCPU(subjects); err != nil {
		return err
	}
	if err := allHeld(); err != nil {
		return fmt.Errorf("the row %q is void: %w", subjects[waiting].name, err)
	}
	for i, s := range subjects {
		if status, err := b.status(nodes[i]); err != nil {
			return err
		} else if len(status.Pools) < s.owners {
			return fmt.Errorf("the row %q is void: the daemon has only %d pools", s.name, len(status.Pools))
		}
	}
	return nil
}

// holdOnSearch leaves agents waiting on an empty pool until ctx ends. allHeld fails unless every one still is.
func (b *bench) holdOnSearch(ctx context.Context, n *node) (allHeld func() error, err error) {
	search := func(client *http.Client, i int) error {
		// Letters, since names that differ only in a number may count as one agent.
		agent := "job-" + strings.Map(func(digit rune) rune { return digit - '0' + 'g' }, strconv.Itoa(i))
		req, err := newRequest(ctx, http.MethodGet, fmt.Sprint("https://", host, searchPath, "?q=", i), agent, 0, nil)
		if err != nil {
			return err
		}
		req.Header.Set("X-Ratelord-Max-Wait", "86000")
		_, err = fetch(client, req)
		return err
	}
	if err := search(b.newClient(n.process, false), b.waiting); err != nil { // its answer says that the pool is empty
		return nil, err
	}
	var client *http.Client
	for i := range b.waiting {
		if i%streams == 0 {
			client = b.newClient(n.process, true)
			if err := b.get(ctx, b.newSubject("opening a connection"), client, 0); err != nil {
				return nil, err
			}
		}
		go func(client *http.Client) { _ = search(client, i) }(client) // one that ends is missed by allHeld
	}
	allHeld = func() error {
		status, err := b.status(n)
		held := 0
		for _, pool := range status.Pools {
			held += pool.Held
		}
		if err == nil && held != b.waiting {
			err = fmt.Errorf("%d of %d agents are held", held, b.waiting)
		}
		return err
	}
	return allHeld, n.await(ctx, allHeld)
}
