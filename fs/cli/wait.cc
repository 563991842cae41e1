#include <fmt/format.h>

#include "fs/cli/commands.h"

namespace lhrs {
namespace {

// Nodes start some work only after a pause in writing, so one idle moment proves nothing.
constexpr Duration kIdleFor = 1200ms;

// It cleans up as a mount does, so that it also ends when no mount is left to do that.
Task<Status> await_idle(Client& client, Time deadline) {
  Runtime& runtime = client.runtime();
  Catalog catalog(client);
  FileTable files(catalog);
  Reclaimer reclaimer(files);
  reclaimer.start(kIdleFor / 3);
  const Finally clear([] { draw_progress("", {}); });
  pb::Request request;
  request.mutable_status();
  Time busy_at = runtime.now();
  for (uint64_t searches = 0;; co_await runtime.sleep(100ms)) {
    if (client.is_behind_barrier()) reclaimer.start_afresh();
    const auto reply = co_await client.locator().ask_coordinator(request, runtime.now());
    const pb::VolumeStatus& status = reply ? reply->status() : pb::VolumeStatus::default_instance();
    std::vector<std::string> work(status.work().begin(), status.work().end());
    if (!reply) work.push_back("waiting for a coordinator (" + reply.error().message + ")");
    if (status.health() == pb::VolumeStatus::UNAVAILABLE)
      work.emplace_back("waiting for nodes that hold unavailable data");

    if (reclaimer.backlog() != 0) work.emplace_back("deleting, or cleaning up after a mount");
    const std::string text = fmt::format("{}", fmt::join(work, "; "));
    draw_progress(text, status.rebuild());
    if (!work.empty()) {
      busy_at = runtime.now();
      searches = reclaimer.searches();
      if (runtime.now() >= deadline) co_return unavailable("timed out while " + text);
    } else if (runtime.now() >= busy_at + kIdleFor && reclaimer.searches() > searches + 1) {
      for (const std::string& line : status.blocked()) fmt::print("Waiting: {}\n", line);
      co_return Ok{};
    }
  }
}

// A node that has just stopped may not have been missed yet, so it takes more than a moment too.
Task<Status> await_ok(Client& client, Time deadline) {
  Runtime& runtime = client.runtime();
  const Finally clear([] { draw_progress("", {}); });
  pb::Request request;
  request.mutable_status();
  for (Time bad_at = runtime.now(); runtime.now() < bad_at + kIdleFor;
       co_await runtime.sleep(100ms)) {
    const auto reply = co_await client.locator().ask_coordinator(request, runtime.now());
    if (reply && reply->status().health() == pb::VolumeStatus::OK) continue;
    bad_at = runtime.now();
    const std::string text = reply ? std::string("the volume is ") + health_of(reply->status())
                                   : "waiting for a coordinator (" + reply.error().message + ")";
    draw_progress(text, reply ? reply->status().rebuild() : pb::Rebuild());
    if (bad_at >= deadline) co_return unavailable("timed out while " + text);
  }
  co_return Ok{};
}

}  // namespace

void draw_progress(const std::string& work, const pb::Rebuild& rebuild) {
  constexpr uint64_t kBarWidth = 24;
  constexpr size_t kLineWidth = 79;
  std::string line = work;
  if (rebuild.total_bytes() > 0) {
    line = fmt::format("[{:{}}] {}",
                       std::string(rebuild.done_bytes() * kBarWidth / rebuild.total_bytes(), '#'),
                       kBarWidth, progress_in_words(rebuild));
  }
  if (isatty(STDERR_FILENO) != 0) fmt::print(stderr, "\r\033[K{}", line.substr(0, kLineWidth));
}

Status wait_until_idle(const Volume& volume, std::optional<Duration> timeout, bool healthy) {
  LET(const auto link, Link::to(volume));
  const Time deadline = timeout ? link->runtime.now() + *timeout : kNever;
  TRY(link->connect());
  return link->runtime.run((healthy ? await_ok : await_idle)(link->client, deadline));
}

}  // namespace lhrs
