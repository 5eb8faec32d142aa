//go:build !unix

package openfiles

func processLimit() int { return 0 }

func lowestFree() int { return 0 }
