// Command example reserves quota for some GitHub calls, then makes them through the proxy.
//
//	ratelord run -- go run ./client/example IDENTITY OWNER/REPO...
//
// IDENTITY is the daemon's name for the token in $GITHUB_TOKEN. On macOS and Windows, Go trusts
// only the system's store, so run `ratelord ca install` first.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/ratelord/ratelord/client"
)

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: example IDENTITY OWNER/REPO...")
	}
	err := scan(context.Background(), os.Args[1], os.Args[2:])
	if denial, ok := errors.AsType[*client.Denial](err); ok {
		fmt.Println("skipped:", denial.Reason)
	} else if err != nil {
		log.Fatal(err)
	}
}

func scan(ctx context.Context, identity string, repos []string) error {
	ratelord, err := client.New(client.Options{})
	if err != nil {
		return err
	}
	intent := client.Intent{
		Agent: "example", Identity: identity, Workload: "repo_scan", Scope: "global",
		Pools: map[string]float64{"core": 1}, ExpectedCost: float64(len(repos)), Duration: time.Minute,
	}
	return ratelord.Guard(ctx, intent, func(ctx context.Context, grant *client.Grant) error {
		for _, repo := range repos {
			req, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://api.github.com/repos/"+repo, nil)
			if err != nil {
				return err
			}
			req.Header.Set("Authorization", "Bearer "+os.Getenv("GITHUB_TOKEN"))
			grant.Apply(req.Header)
			res, err := http.DefaultClient.Do(req)
			if err != nil {
				return err
			}
			res.Body.Close()
			fmt.Println(repo, res.StatusCode)
			if err := grant.KeepAlive(ctx, 0); err != nil {
				return err
			}
		}
		return nil
	})
}
