package main_test

import (
	"os/exec"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestQuickstart(t *testing.T) {
	output, err := exec.Command(Build(t, "examples/quickstart")).CombinedOutput()
	NoError(t, err)
	Equal(t, "output", string(output), `no discharge:     401 Unauthorized
immediate:        200 OK
poll:             200 OK
user-interactive: 200 OK
stranger:         refused (HTTP 403): we do not know you
`)
}
