#include "common/client/locator.h"

#include "common/runtime/concurrency.h"

namespace lhrs {
namespace {

constexpr Duration kBetweenFetches = 25ms;

pb::Request map_request(uint64_t since) {
  pb::Request request;
  request.set_map_since(since);
  return request;
}

}  // namespace

Task<Status> Locator::connect(Time deadline) {
  CO_LET(const pb::Reply reply, co_await ask_coordinator(map_request(0), deadline));
  map_.apply(reply.map());
  if (map_.volume().files().empty()) co_return unavailable("the volume is not made yet");
  co_return Ok{};
}

Task<Result<pb::Reply>> Locator::ask_coordinator(pb::Request request, Time deadline) {
  Backoff backoff(runtime_, 10ms, 100ms);
  size_t denials = 0;
  for (size_t tries = 1;; ++tries) {
    const size_t turn = turn_;
    auto response = co_await caller_.call(coordinators_[turn % coordinators_.size()], request);
    if (response) co_return std::move(response->reply);
    // One of them may have missed a change of the secret.
    denials = response.is(Code::kDenied) ? denials + 1 : 0;
    if (denials == 0 ? !response.is(Code::kUnavailable) : denials == coordinators_.size())
      co_return response.error();
    turn_ = turn + 1;
    if (tries % coordinators_.size() != 0) continue;
    if (runtime_.now() >= deadline) co_return response.error();
    co_await backoff.pause();
  }
}

const pb::NodeInfo* Locator::random_node() {
  const auto& nodes = map_.node_list().nodes();
  return nodes.empty() ? nullptr : &nodes[static_cast<int>(runtime_.random() % nodes.size())];
}

void Locator::ask_for_map() {
  if (runtime_.now() < next_fetch_) return;
  next_fetch_ = runtime_.now() + kBetweenFetches;
  fetches_.spawn(fetch(coordinators_[runtime_.random() % coordinators_.size()]));
  if (const pb::NodeInfo* node = random_node()) fetches_.spawn(fetch(node->address()));
}

Task<> Locator::refresh() {
  const uint64_t version = map_.version();
  ask_for_map();
  co_await fetched_.until([&] { return map_.version() != version; }, next_fetch_);
}

Task<> Locator::fetch(std::string address) {
  const auto response = co_await caller_.call(std::move(address), map_request(map_.version()));
  if (!response || response->reply.map().volume().id() != map_.volume().id()) co_return;
  map_.apply(response->reply.map());
  fetched_.notify();
}

}  // namespace lhrs
