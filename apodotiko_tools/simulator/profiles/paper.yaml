# The paper's fleet. Durations are a fit to its Shakespeare runs; CPU prices are Google Cloud Functions'.
# The GPU's price and the four times below the classes are assumed.
formatVersion: 1
classes:
  - {name: cpu-1, share: 0.65, fixedSeconds: 0.1, secondsPerSample: 0.039, sigma: 0.31, usdPerSecond: 0.000029, usdPerInvocation: 0.0000004}
  - {name: cpu-2, share: 0.25, fixedSeconds: 1.3, secondsPerSample: 0.0198, sigma: 0.19, usdPerSecond: 0.000058, usdPerInvocation: 0.0000004}
  - {name: gpu-0.4, share: 0.10, fixedSeconds: 7.7, secondsPerSample: 0.00087, sigma: 0.39, usdPerSecond: 0.000162}
coldStartSeconds: 10
keepWarmSeconds: 600
transferSeconds: 1
foldSeconds: 3
