package proxy

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

// Ranges that netip calls global, although they lead to a provider's own network or carry an IPv4 address inside.
var internalNetworks = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("168.63.129.16/32"), // Azure's host agent
	netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"),
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("::/96"),
	netip.MustParsePrefix("64:ff9b:1::/48"),
	netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("fec0::/10"),
}

var nat64 = netip.MustParsePrefix("64:ff9b::/96")

// A guard confines an exposed proxy. A nil guard permits everything.
type guard struct {
	globs    []endpoint
	networks []netip.Prefix
}

func newGuard(allowed, networks []string) (*guard, error) {
	globs, err := expandAllowed(allowed)
	if err != nil {
		return nil, err
	}
	g := &guard{}
	for _, text := range globs {
		name, port, err := net.SplitHostPort(text)
		if err != nil {
			name = text
		}
		glob := endpoint{strings.ToLower(strings.TrimRight(name, ".")), cmp.Or(port, httpsPort)}
		example := endpoint{strings.ReplaceAll(glob.name, "*", "x"), strings.ReplaceAll(glob.port, "*", "1")}
		if _, wellFormed := parseEndpoint(example.address()); !wellFormed {
			return nil, fmt.Errorf("allowed host %q is not HOST or HOST:PORT with * as the wildcard, "+
				"such as *.example.com:443", text)
		}
		g.globs = append(g.globs, glob)
	}
	for _, text := range networks {
		network, err := netip.ParsePrefix(text)
		if err != nil {
			return nil, fmt.Errorf("allowed network %q is not a CIDR, such as 10.1.0.0/16 or 10.1.2.3/32", text)
		}
		g.networks = append(g.networks, network)
	}
	return g, nil
}

// matches takes the endpoint as a glob.
func (e endpoint) matches(other endpoint) bool {
	name, _ := path.Match(e.name, other.name)
	port, _ := path.Match(e.port, other.port)
	return name && port
}

// permitName judges what the client asked for, before any name is looked up.
func (g *guard) permitName(e endpoint) error {
	if g == nil {
		return nil
	}
	if !slices.ContainsFunc(g.globs, func(glob endpoint) bool { return glob.matches(e) }) {
		return fmt.Errorf("%w: %s is not among its allowed hosts (%s)", problem.ErrNotAllowed, e.address(),
			flagAllowing(e))
	}
	// A parent proxy dials in our place, so this may be the only look at the address.
	if addr, err := netip.ParseAddr(e.name); err == nil {
		return g.permitAddress(addr)
	}
	return nil
}

// permitAddress judges what is about to be dialled.
func (g *guard) permitAddress(addr netip.Addr) error {
	if g == nil {
		return nil
	}
	addr = upstream.Plain(addr)
	if nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	holds := func(network netip.Prefix) bool { return network.Contains(addr) }
	internal := addr.IsPrivate() || slices.ContainsFunc(internalNetworks, holds) || upstream.IsLocal(addr)
	if addr.IsGlobalUnicast() && !internal || slices.ContainsFunc(g.networks, holds) {
		return nil
	}
	return fmt.Errorf("%w: %s is neither public nor in its allowed networks (--allow-network)",
		problem.ErrNotAllowed, addr)
}
