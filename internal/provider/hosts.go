package provider

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"
)

// A Host is a governed host.
type Host struct {
	// Name is NAME or NAME:PORT, in lower case.
	Name    string
	Service *Service
	// Provider is the one that all who govern the host share.
	Provider Provider
	// Since is when the CA began to vouch for it, if that was after the CA was made.
	Since time.Time
}

// Hosts are the governed hosts, in the order of --host.
type Hosts []Host

// ParseHosts reads the values of --host, each NAME[:PORT][=PROVIDER].
func ParseHosts(given []string) (Hosts, error) {
	var all Hosts
	for _, written := range given {
		host, err := ParseHost(written)
		if err != nil {
			return nil, err
		}
		switch before := all.Find(host.Name); {
		case before == nil:
			all = append(all, host)
		case before.Service != host.Service:
			return nil, fmt.Errorf("%s is given both to %s and to %s; keep one",
				host.Name, before.Service.Name, host.Service.Name)
		}
	}
	if len(all) == 0 {
		return nil, errors.New("there is none; name a host to govern, such as api.github.com")
	}
	return all, nil
}

// ParseHost reads NAME[:PORT][=PROVIDER].
func ParseHost(written string) (Host, error) {
	name, service, named := strings.Cut(strings.ToLower(written), "=")
	name = strings.TrimSuffix(strings.TrimSpace(name), ":443")
	name = strings.TrimSuffix(name, ".")
	u, err := url.Parse("https://" + name)
	if err != nil || u.Host != name || u.Hostname() == "" {
		return Host{}, fmt.Errorf("the host %q is not NAME or NAME:PORT, such as api.github.com; "+
			"give no scheme or path",
			written)
	}
	if !named {
		return newHost(name, usualService(u.Hostname())), nil
	}
	if s := Lookup(strings.TrimSpace(service)); s != nil {
		return newHost(name, s), nil
	}
	return Host{}, fmt.Errorf("the host %q names an unknown provider; after the = write one of %s",
		written, serviceNames())
}

func newHost(name string, s *Service) Host {
	return Host{Name: name, Service: s, Provider: s.New(name)}
}

// String is the host as --host takes it.
func (h Host) String() string { return h.Name + "=" + h.Service.Name }

// Hostname is the name without its port.
func (h Host) Hostname() string { return (&url.URL{Host: h.Name}).Hostname() }

// Names returns each host's Name.
func (all Hosts) Names() []string { return all.each(func(h Host) string { return h.Name }) }

// Hostnames returns the names that the CA must vouch for.
func (all Hosts) Hostnames() []string { return all.each(Host.Hostname) }

func (all Hosts) each(text func(Host) string) (list []string) {
	for _, h := range all {
		list = append(list, text(h))
	}
	return list
}

// Services maps each host's name to its service's.
func (all Hosts) Services() map[string]string {
	names := map[string]string{}
	for _, h := range all {
		names[h.Name] = h.Service.Name
	}
	return names
}

// NewProvider returns the rules of a host, which need not be governed.
func (all Hosts) NewProvider(name string) Provider {
	if h := all.Find(name); h != nil {
		return h.Provider
	}
	return usualService(name).New(name)
}

// Find returns nil if no host has this Name.
func (all Hosts) Find(name string) *Host {
	return all.first(func(h Host) bool { return h.Name == name })
}

func (all Hosts) first(fits func(Host) bool) *Host {
	if i := slices.IndexFunc(all, fits); i >= 0 {
		return &all[i]
	}
	return nil
}
