-- Sends each user's header in turn, and counts every reply that is not the upstream's own.
-- Arguments: the Host header, a file with one header line for each user, the expected body.
local requests, turn, expected, threads = {}, 0, nil, {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local start = "GET " .. wrk.path .. " HTTP/1.1\r\nHost: " .. args[1] .. "\r\n"
  for line in io.lines(args[2]) do
    table.insert(requests, start .. line .. "\r\n\r\n")
  end
  if #requests == 0 then
    requests[1] = start .. "\r\n"
  end
  expected = args[3]
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, _, body)
  if status ~= 200 or body ~= expected then
    wrong = wrong + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    '{"replies": %d, "wrong": %d, "lost": %d, "microseconds": %d, "p50": %d, "p99": %d}\n',
    summary.requests, threads[1]:get("wrong"), errors.connect + errors.read + errors.write + errors.timeout,
    summary.duration, latency:percentile(50), latency:percentile(99)))
end
