package text

import (
	"net"
	"os"
)

// Reachable gives an address that stands for every interface, such as [::]:7467, under this machine's name.
func Reachable(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host != "" && !net.ParseIP(host).IsUnspecified() {
		return address
	}
	name, err := os.Hostname()
	if err != nil {
		name = "localhost"
	}
	return net.JoinHostPort(name, port)
}
