/* A circular doubly linked list whose links are embedded in its members. */
#ifndef RECOVERY_BASE_LIST_H
#define RECOVERY_BASE_LIST_H

#include <stdbool.h>
#include <stddef.h>

#define CONTAINER_OF(pointer, type, member)                                                        \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* Both a head and a member's link. A link that is in no list points to itself. */
struct list {
    struct list *next;
    struct list *previous;
};

#define LIST_EACH(link, head)                                                                      \
    for (struct list * (link) = (head)->next; (link) != (head); (link) = (link)->next)

/* As LIST_EACH, but the body may remove the current member (and no other). */
#define LIST_EACH_SAFE(link, head)                                                                 \
    for (struct list * (link) = (head)->next, *link##_next = (link)->next; (link) != (head);       \
         (link) = link##_next, link##_next = (link)->next)

static inline void list_init(struct list *head)
{
    head->next = head;
    head->previous = head;
}

static inline bool list_is_empty(const struct list *head)
{
    return head->next == head;
}

/* Puts `link` before `position`; before a head is the end of its list. */
static inline void list_append(struct list *position, struct list *link)
{
    link->next = position;
    link->previous = position->previous;
    position->previous->next = link;
    position->previous = link;
}

/* Harmless on a link that is in no list. */
static inline void list_remove(struct list *link)
{
    link->previous->next = link->next;
    link->next->previous = link->previous;
    list_init(link);
}

/* Removes and returns the first link, or NULL. */
static inline struct list *list_pop(struct list *head)
{
    struct list *first = head->next;
    if (first == head)
        return NULL;
    head->next = first->next;
    first->next->previous = head;
    list_init(first);
    return first;
}

#endif
