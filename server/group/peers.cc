#include "server/group/peers.h"

namespace lhrs {

Task<Result<Response>> Peers::call(const pb::Seat& seat, pb::MemberRequest request, Parts parts) {
  const Time start = runtime().now();
  // A member that decodes for another may fail for a third one's silence.
  const bool direct = !request.read_shares().has_target();
  auto response =
      co_await context_.caller.call(context_.map.node(node_of(seat)),
                                    member_request(view_, std::move(request)), std::move(parts));
  if (!response || !silent_.empty()) context_.active_members.insert(id_of(view_.group()));
  if (response) {
    silent_.erase(node_of(seat));
  } else if (direct || runtime().now() - start >= kPatience / 2) {
    silent_.try_emplace(node_of(seat), start).first->second.last = runtime().now();
  }
  co_return response;
}

bool Peers::all_present() const {
  return all_active(view_) && !context_.scheme->lacks_outside_parity(*this);
}

std::vector<NodeId> Peers::unheard() const {
  std::vector<NodeId> nodes;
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
