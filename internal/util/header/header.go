// Package header reads HTTP headers cheaply.
package header

import "net/http"

// First is Header.Get for a name that is canonical already.
func First(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}
