#include "server/group/peers.h"

namespace lhrs {

Task<Result<Response>> Peers::call(const pb::Seat& seat, pb::MemberRequest request, Parts parts) {
  const Time start = runtime().now();
  // A member that decodes for another may fail for a third one's silence.
  const bool direct = !request.read_shares().has_target();
  auto response = co_await host_.caller.call(
      host_.map.node(NodeId{seat.node()}),
      member_request(view_.group(), view_.epoch(), std::move(request)), std::move(parts));
  if (response) {
    silent_.erase(seat.node());
  } else if (direct || runtime().now() - start >= kPatience / 2) {
    silent_.try_emplace(seat.node(), start).first->second.last = runtime().now();
  }
  co_return response;
}

bool Peers::all_present() const {
  return is_complete(view_) &&
         (shelf_.scheme().kind() != SchemeKind::kLhg || !host_.map.volume().unprotected());
}

std::vector<uint32_t> Peers::unheard() const {
  std::vector<uint32_t> nodes;
  for (const auto& [node, silence] : silent_) {
    if (silence.last - silence.since >= 3 * kPatience / 2) nodes.push_back(node);
  }
  return nodes;
}

void pack(const Delta& delta, pb::Append& append, Parts& parts) {
  *append.add_deltas() = delta.message;
  parts.insert(parts.end(), delta.payloads.begin(), delta.payloads.end());
}

Result<std::vector<Delta>> unpack(pb::Append append, const Parts& parts) {
  std::vector<Delta> deltas;
  auto next = parts.begin();
  for (pb::Delta& message : *append.mutable_deltas()) {
    if (parts.end() - next < message.changes_size()) return invalid("a Δ-record lacks its payload");
    const auto first = std::exchange(next, next + message.changes_size());
    deltas.push_back({std::move(message), Parts(first, next)});
  }
  return deltas;
}

}  // namespace lhrs
