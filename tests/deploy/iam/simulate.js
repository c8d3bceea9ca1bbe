// Reads a JSON list of simulations on standard input, and prints the list of their verdicts.
import { text } from "node:stream/consumers";
import { runSimulation, runUnsafeSimulation } from "@cloud-copilot/iam-simulate";

const options = { simulationMode: "Strict" };

async function verdict(given) {
  const simulation = { serviceControlPolicies: [], resourceControlPolicies: [], ...given };
  // The simulator does not take SSM's root path for a parameter, so skip its check of the request.
  if (simulation.request.resource.resource.endsWith(":parameter/")) {
    return runUnsafeSimulation(simulation, options);
  }
  const { errors, result, overallResult } = await runSimulation(simulation, options);
  const ignored = result?.ignoredContextKeys ?? [];
  return errors || ignored.length ? JSON.stringify(errors ?? { ignored }) : overallResult;
}

// It drops KMS's encryption context. A tag compares in the same way, so one stands in for it, in
// policies and requests alike.
const input = (await text(process.stdin)).replaceAll("kms:EncryptionContext:", "aws:PrincipalTag/");
const verdicts = [];
for (const simulation of JSON.parse(input)) verdicts.push(await verdict(simulation));
console.log(JSON.stringify(verdicts));
