// Command gitlab reads a project as often as it is told to, with GitLab's own client and no retries.
package main

import (
	"fmt"
	"log"
	"os"
	"strconv"

	gitlab "gitlab.com/gitlab-org/api/client-go/v3"
)

func main() {
	calls, _ := strconv.Atoi(os.Args[1])
	client, err := gitlab.NewClient(os.Getenv("GITLAB_TOKEN"), gitlab.WithoutRetries())
	if err != nil {
		log.Fatal(err)
	}
	for range calls {
		project, _, err := client.Projects.GetProject("acme/app", nil)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(project.Name)
	}
}
