# Every client has the paper's middle class: 2 vCPU and 4 GiB.
formatVersion: 1
classes:
  - {name: cpu-2, share: 1, fixedSeconds: 1.3, secondsPerSample: 0.0198, sigma: 0.19, usdPerSecond: 0.000058, usdPerInvocation: 0.0000004}
coldStartSeconds: 10
keepWarmSeconds: 600
transferSeconds: 1
foldSeconds: 3
