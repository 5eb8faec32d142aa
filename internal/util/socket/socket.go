// Package socket uses TCP connections in ways that package net does not offer.
package socket
