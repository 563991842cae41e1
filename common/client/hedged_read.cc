// Hedged reads (Xu and Bruck, 3.2): a parity bucket decodes a record whose own node is late.
#include "common/client/client.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {

Task<Result<Response>> Client::access_hedged(pb::Access request) {
  const auto file = static_cast<FileId>(request.file());
  const pb::Site site = site_of(state_of(file), bucket_of(file, request.hash()));
  // A mirror cannot know without the bucket that its epoch is the latest.
  if (site.group_size() == 1) co_return co_await access(std::move(request));
  const pb::NodeInfo* server = locator_.map().server_of(file, site);
  const NodeId node{server == nullptr ? 0 : server->id()};
  const uint32_t bytes = std::min(request.read().length(), kLargestRecord);
  request.set_bucket(site.bucket());
  request.set_group_size(site.group_size());
  request.set_client(id_);
  const bool goes_around = hedger_.is_slow(node);
  if (goes_around) {
    if (auto response = co_await read_around(request)) co_return response;
  }

  const Time start = runtime_.now();
  std::optional<Result<Response>> first;
  Signal answered(runtime_);
  const auto ask = [&](bool around) -> Task<> {
    auto response = co_await (around ? read_around(request) : access(request));
    if (first || (around && !response)) co_return;
    if (response && !goes_around) hedger_.note(node, bytes, start, around);
    first.emplace(std::move(response));
    answered.notify();
  };
  Scope calls;
  calls.spawn(ask(false));
  if (const Duration patience = hedger_.patience(node, bytes); !first && patience > 0s)
    co_await answered.wait(start + patience);
  const bool hedges = !first && !goes_around && hedger_.may_hedge(site.group_size(), bytes);
  if (hedges) calls.spawn(ask(true));
  while (!first) co_await answered.wait();
  // A read of a whole record does not say how long that is.
  if (hedges && *first && bytes == 0)
    hedger_.spend(total_size((*first)->parts) * site.group_size());
  co_return std::move(*first);
}

Task<Result<Response>> Client::read_around(pb::Access request) {
  const ClusterMap& map = locator_.map();
  const pb::Site site = make_site(BucketId{request.bucket()}, request.group_size());
  const pb::View* view = map.view(group_at(static_cast<FileId>(request.file()), site));
  if (view == nullptr) co_return unavailable("the group is not known");
  const pb::Seat* leader = leader_of(*view, site.bucket() % site.group_size());
  // The first parity is the cheapest to decode from.
  const auto helper = std::ranges::find_if(view->seats(), [&](const pb::Seat& seat) {
    return seat.position() >= site.group_size() && seat.role() == pb::ACTIVE && &seat != leader &&
           !hedger_.is_slow(node_of(seat));
  });
  if (helper == view->seats().end()) co_return unavailable("no parity bucket can help");
  ++runtime_.meters().hedges;
  const Time start = runtime_.now();
  const uint32_t bytes = request.read().length();
  pb::Request outer;
  *outer.mutable_access() = std::move(request);
  outer.mutable_access()->set_hedge(true);
  CO_LET(Response response, co_await caller_.call(map.node(node_of(*helper)), std::move(outer), {},
                                                  runtime_.now() + 1s));
  if (response.reply.accessed().closed()) co_return unavailable("the bucket is not in use");
  // This took two round trips, where a plain read takes one.
  hedger_.note_typical(bytes, (runtime_.now() - start) / 2);
  reached("hedged read answered");
  co_return response;
}

}  // namespace lhrs
